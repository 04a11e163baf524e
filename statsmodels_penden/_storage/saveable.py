"""The base class of all that can be saved, loaded and copied."""

from __future__ import annotations

import copy
import pickle
from typing import Any, ClassVar, TypeVar

from statsmodels_penden._storage import migrations
from statsmodels_penden._storage.copying import Copyable
from statsmodels_penden._storage.files import File, read_pickle, write_bytes
from statsmodels_penden._storage.packing import pack
from statsmodels_penden._storage.restoring import restore

Saved = TypeVar("Saved", bound="Saveable")


class Saveable(Copyable):
    """Gives pickling, `save` and `load` to a class that can turn itself into plain state.

    A shallow copy shares its attributes' values, so `remove_data` must replace them, and never
    change them in place.
    """

    _kind: ClassVar[str]

    def _to_state(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self._kind, migrations.FORMAT_VERSION, pack(self._to_state()))

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Save to a file. If saving fails, an existing file is left as it was.

        Parameters
        ----------
        fname : path or binary file
            Where to write.
        remove_data : bool
            For results only: leave out everything that grows with the number of rows. This object
            keeps its data.

        Warns
        -----
        DensityWarning
            A function or object in the formula cannot be saved, so what is loaded cannot
            evaluate that term on new rows.
        ConvergenceWarning
            As in `PenDensityResults.remove_data`, if a mixture is saved without its rows.

        See Also
        --------
        load
        """
        saved: Any = self
        if remove_data:
            if not hasattr(self, "remove_data"):
                raise ValueError(f"remove_data applies to results; a {self._kind} needs its data.")
            saved = copy.copy(self)
            saved.remove_data()
        write_bytes(fname, pickle.dumps(saved, protocol=4))

    @classmethod
    def load(cls: type[Saved], fname: File) -> Saved:
        """Open a saved file. It is a pickle, which can run code: open only files you trust.

        Parameters
        ----------
        fname : path or binary file
            A file written by `save`.

        Returns
        -------
        object
            The model or the results, of the class on which this is called.

        Raises
        ------
        FormatError
            The file is damaged, holds something else, or has a newer format.

        See Also
        --------
        save

        Examples
        --------
        >>> import io
        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity, PenDensityResults
        >>> results = PenDensity(np.random.default_rng(0).normal(size=200)).fit()
        >>> file = io.BytesIO()
        >>> results.save(file, remove_data=True)
        >>> loaded = PenDensityResults.load(io.BytesIO(file.getvalue()))
        >>> np.allclose(loaded.pdf([0, 1]), results.pdf([0, 1]))
        True
        """
        return read_pickle(fname, cls._kind)
