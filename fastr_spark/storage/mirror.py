"""A local folder that stands in for a file system which this process does not reach."""

from typing import Any

import pyarrow as pa
from pyarrow import fs


class Mirror:
    """The methods of a pyarrow file system that `Location` calls, over whole URIs."""

    def __init__(self, folder: str) -> None:
        self.folder, self.disk = folder, fs.LocalFileSystem()

    def local(self, uri: str) -> str:
        path = uri.partition("://")[2].partition("/")[2]
        return f"{self.folder}/{path}"

    def get_file_info(self, wanted: str | fs.FileSelector) -> Any:
        if isinstance(wanted, str):
            return self.disk.get_file_info(self.local(wanted))
        selector = fs.FileSelector(self.local(wanted.base_dir), allow_not_found=True)
        return self.disk.get_file_info(selector)

    def open_input_file(self, uri: str) -> pa.NativeFile:
        return self.disk.open_input_file(self.local(uri))

    def open_output_stream(self, uri: str, compression: None) -> pa.NativeFile:
        self.create_dir(uri.rpartition("/")[0])
        return self.disk.open_output_stream(self.local(uri), compression=None)

    def create_dir(self, uri: str) -> None:
        self.disk.create_dir(self.local(uri))

    def move(self, uri: str, target: str) -> None:
        self.create_dir(target.rpartition("/")[0])
        self.disk.move(self.local(uri), self.local(target))

    def delete_file(self, uri: str) -> None:
        self.disk.delete_file(self.local(uri))

    def delete_dir(self, uri: str) -> None:
        self.disk.delete_dir(self.local(uri))
