"""Saving a fit, through nlmixed.storage."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn

from nlmixed.errors import UnsupportedError
from nlmixed.results.base import ResultsBase

if TYPE_CHECKING:
    from nlmixed.storage.archive import File


class SavedResults(ResultsBase):
    def save(self, path: File, remove_data: bool = False) -> None:
        """Write the fit, with its model and its whole data frame, for `nlmixed.load`.

        The file is a zip of JSON and NumPy arrays with no pickle in it. An existing file is replaced only once the
        new one is whole and has been read back.

        Parameters
        ----------
        path : str, path or binary file
            Where to write.
        remove_data : bool
            Must be False: results are computed from the data on demand.
        """
        if remove_data:
            self.remove_data()
        from nlmixed.storage import archive, record

        content = record.content_of(self._compiled, self._estimate, self.cov_type, self.df_method)
        archive.write(path, "fit", self._compiled, content, record.restored)

    @classmethod
    def load(cls, path: Any) -> NoReturn:
        """Not available: use `nlmixed.load`."""
        raise UnsupportedError("Read a saved fit with nlmixed.load(path).")
