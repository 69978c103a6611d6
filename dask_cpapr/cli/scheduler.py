"""Connecting to a running scheduler, or saying in one message why that cannot be done."""

import argparse
import asyncio
import json
import logging
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import dask.config
from dask.utils import parse_timedelta
from distributed import Client, Security
from distributed.comm import CommClosedError, connect, get_address_host_port
from distributed.comm.core import FatalCommClosedError
from distributed.core import send_recv
from distributed.utils import silence_logging_cmgr

from dask_cpapr.cli.output import show_message
from dask_cpapr.errors import CPAPRError, InputError
from dask_cpapr.utils.checks import whole_number
from dask_cpapr.utils.settings import setting

_TIMEOUT = "distributed.comm.timeouts.connect"
# Dask's default of 30 s is a long wait to learn that an address was mistyped.
_SECONDS_TO_CONNECT = 10
_CHECK_TLS = "Check that --tls-ca-file, --tls-cert and --tls-key are that cluster's."


@contextmanager
def connected_client(arguments: argparse.Namespace) -> Iterator[Client]:
    wanted = arguments.min_workers
    if wanted is not None:
        whole_number("--min-workers", wanted)
    security = _security(arguments)
    given = arguments.scheduler
    address = _full_address(
        _address_in(arguments.scheduler_file) if given is None else given, security
    )
    asyncio.run(_check_connection(address, security))
    try:
        client = Client(address, security=security)
    except (OSError, ValueError, ImportError) as error:
        raise CPAPRError(
            f"Cannot join the scheduler at {address}: {error}. Check that it runs the same "
            "version of Dask."
        ) from error
    # Dask logs tracebacks of a lost connection, which the command reports in one message.
    with silence_logging_cmgr(logging.CRITICAL), client:
        if wanted is not None:
            _wait_for_workers(client, wanted)
        yield client


def _security(arguments: argparse.Namespace) -> Security:
    """Dask's TLS settings, overridden by the flags."""
    flags = {
        "tls_ca_file": arguments.tls_ca_file,
        "tls_client_cert": arguments.tls_cert,
        "tls_client_key": arguments.tls_key,
    }
    given = {name: path for name, path in flags.items() if path is not None}
    security = Security(require_encryption=bool(given) or None, **given)
    for name in flags:
        path = getattr(security, name)
        # Dask's settings may hold a file's text in place of its path.
        if path is not None and "\n" not in path and not os.path.isfile(path):
            raise InputError(f"The TLS file {path} does not exist. Check its path.")
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"Cannot load the TLS files: {error}. They must be readable PEM files, and "
            "--tls-key must be the key of --tls-cert."
        ) from error
    return security


def _address_in(path: str) -> str:
    # Client would wait for ever for a file that is not there.
    try:
        with open(path, encoding="utf-8") as file:
            return str(json.load(file)["address"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is not the file of a running scheduler ({error}). Start one with "
            f"'dask scheduler --scheduler-file {path}'."
        ) from error


def _full_address(address: str, security: Security) -> str:
    if "://" not in address:
        address = f"{'tls' if security.require_encryption else 'tcp'}://{address}"
    try:
        host, port = get_address_host_port(address, strict=True)
        is_valid = bool(host) and 0 < port < 2**16
    except (ValueError, NotImplementedError):
        is_valid = False
    if not is_valid:
        raise InputError(f"{address} is no scheduler's address. One looks like tls://head:8786.")
    if address.startswith("tcp://") and security.require_encryption:
        raise InputError(
            f"{address} is not encrypted, but the TLS flags or Dask's settings ask for that. "
            "Begin the address with tls://."
        )
    if address.startswith("tls://") and not security.get_connection_args("client")["ssl_context"]:
        raise InputError(
            f"The scheduler at {address} admits only clients with a certificate. "
            "Give --tls-ca-file, --tls-cert and --tls-key."
        )
    return address


async def _check_connection(address: str, security: Security) -> None:
    """Connect once. Client would wait for ever on a port that is open but silent."""
    timeout, defaults = dask.config.get(_TIMEOUT), dask.config.merge(*dask.config.defaults)
    is_default = timeout == dask.config.get(_TIMEOUT, config=defaults)
    seconds = _SECONDS_TO_CONNECT if is_default else parse_timedelta(timeout)
    try:
        async with asyncio.timeout(seconds + 1):
            comm = await connect(address, seconds, **security.get_connection_args("client"))
            try:
                identity = await send_recv(comm, op="identity")
            finally:
                await comm.close()
    except Exception as error:
        cause = _explanation(error, address, seconds)
        raise CPAPRError(f"Cannot join the scheduler at {address}: {cause}") from error
    if identity["type"] != "Scheduler":
        raise InputError(f"{address} is a worker's address. Give its scheduler's.")


def _explanation(error: Exception, address: str, seconds: float) -> str:
    if isinstance(error, FatalCommClosedError):
        return f"the TLS handshake failed. {_CHECK_TLS}"
    if isinstance(error, CommClosedError):
        remedy = "If it uses TLS, begin the address with tls:// and give the --tls flags."
        return f"it hung up. {_CHECK_TLS if address.startswith('tls://') else remedy}"
    try:  # Dask keeps only its last attempt's error, which is often a bare timeout
        socket.create_connection(get_address_host_port(address), timeout=1).close()
        detail = "the port is open"
    except (OSError, UnicodeError) as cause:
        detail = str(cause)
    return (
        f"no scheduler answered in {seconds:g} s ({detail}). Check that it "
        "is running, that the host, the port and tcp:// or tls:// are right, and that no "
        "firewall is in the way."
    )


def _wait_for_workers(client: Client, wanted: int) -> None:
    try:
        if (present := len(client.nthreads())) < wanted:
            show_message(f"The cluster has {present} of {wanted} workers; waiting for the rest.")
            seconds = setting("worker-wait")
            # To Dask a timeout of 0 means none.
            client.wait_for_workers(wanted, None if seconds is None else max(seconds, 1e-3))
    except TimeoutError as error:
        raise CPAPRError(f"{error} Start more, or lower --min-workers.") from error
    except OSError as error:
        raise CPAPRError("The scheduler went away while workers were awaited.") from error
