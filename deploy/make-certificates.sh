#!/bin/sh
# Make the TLS files of one cluster: ca.pem, cert.pem and key.pem.
# Whoever can read key.pem can run code on that cluster.
set -eu

if [ $# -lt 1 ] || [ $# -gt 2 ] || [ "${1#-}" != "$1" ]; then
    echo "usage: $0 NEW_FOLDER [DAYS_VALID, default 365]" >&2
    exit 2
fi
folder=$1
days=${2:-365}
if [ -e "$folder" ]; then
    echo "error: $folder exists, and a cluster may be using it. Name a new folder." >&2
    exit 1
fi

umask 077
mkdir -p "$(dirname "$folder")"
draft=$(mktemp -d "$folder.XXXXXX")
trap 'rm -rf "$draft"' EXIT

# Our own settings, since each system's openssl.cnf adds other extensions.
cat >"$draft/openssl.cnf" <<END
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
authorityKeyIdentifier = keyid
END

(
    cd "$draft"
    openssl ecparam -name prime256v1 -genkey -noout -out ca.key
    openssl ecparam -name prime256v1 -genkey -noout -out key.pem
    openssl req -config openssl.cnf -new -x509 -sha256 -days "$days" -extensions authority \
        -key ca.key -subj "/CN=dask-cpapr authority" -out ca.pem
    # Dask checks neither host names nor roles, so one certificate serves every process.
    openssl req -config openssl.cnf -new -key key.pem -subj "/CN=dask-cpapr" -out request
    openssl x509 -req -in request -sha256 -days "$days" -CA ca.pem -CAkey ca.key -set_serial 1 \
        -extfile openssl.cnf -extensions member -out cert.pem 2>log || { cat log >&2; exit 1; }
    # Without the authority's key, no further certificate can be made for this cluster.
    rm ca.key request openssl.cnf log
)
mv "$draft" "$folder"
echo "Wrote ca.pem, cert.pem and key.pem to $folder, valid for $days days."
