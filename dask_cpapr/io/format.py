"""What a file format is: how it is recognised, which options it takes, and what reads it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Protocol, TypeAlias

from dask_cpapr.io.context import ParsedTensor, ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.number_lines import HeaderLines, NumberText
from dask_cpapr.model import KruskalModel
from dask_cpapr.runtime import Executor
from dask_cpapr.tensor import CountTensor

if TYPE_CHECKING:
    from dask_cpapr.io.tables.table import Table

#: Rows of events, nonzeros, or lines of nonzeros whose index base is settled over all files.
Content: TypeAlias = "Table | ParsedTensor | NumberText"


class Reader(Protocol):
    def read(self, file: SourceFile, context: ReadContext) -> Content: ...


class TensorWriter(Protocol):
    def write_tensor(self, file: IO[bytes], tensor: CountTensor, executor: Executor) -> None: ...


class ModelWriter(Protocol):
    def write_model(self, file: IO[bytes], model: KruskalModel) -> None: ...


@dataclass(frozen=True)
class Format:
    #: Completes "The file is". If there is no reader, it goes on to say what to do instead.
    title: str
    #: These give the format's module, which is imported only when it is needed.
    reader: Callable[[], Reader] | None = None
    options: Collection[str] = ()
    tensor_writer: Callable[[], TensorWriter] | None = None
    model_writer: Callable[[], ModelWriter] | None = None
    # It is recognised by its first bytes, by the members of a zip file, or by its first lines.
    signature: bytes | None = None
    members: Callable[[list[str]], bool] | None = None
    header: Callable[[HeaderLines], object] | None = None
    may_be_table: bool = False  # whether `modes` turns that off, and reads it as delimited text
    has_parts: bool = False  # whether a second file is more of the same, and not another sample
    suffixes: tuple[str, ...] = ()  # that choose it for writing, beside its own name
    is_text: bool = False
    has_labels: bool = True

    @property
    def is_table(self) -> bool:
        return "modes" in self.options
