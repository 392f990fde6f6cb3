"""Download files whose address and content are pinned."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from calib.errors import DataError
from calib.support.cache import cache_folder
from calib.support.files import give_usual_permissions

PATIENCE_SECONDS = 30.0
"""How long a server may stay silent before the download is given up."""


@dataclass(frozen=True)
class PinnedFile:
    """A public file, identified by its content.

    ``name`` is what the file is called locally, which need not be the end of ``url``.
    ``publisher`` is who deserves the credit, which need not be who hosts it.
    """

    name: str
    url: str
    sha256: str
    publisher: str

    def fault_in(self, folder: Path) -> str | None:
        """Why the copy in ``folder`` is of no use: "missing", "altered" or "unreadable".

        None if it is sound.
        """
        try:
            with (folder / self.name).open("rb") as stream:
                found = hashlib.file_digest(stream, "sha256").hexdigest()
        except (FileNotFoundError, NotADirectoryError):
            return "missing"
        except OSError:
            return "unreadable"
        return None if found == self.sha256 else "altered"


def download_folder(collection: str) -> Path:
    """Where the cache keeps a set of files that belong together. It may not exist yet."""
    return cache_folder("inputs") / collection


def download(file: PinnedFile, folder: Path) -> Path:
    """Return the path of a sound copy of ``file`` in ``folder``, downloading it if need be.

    The bytes go to a temporary file that takes the final name only once its hash is right.
    A failure therefore leaves the folder's files as they were, and two processes may download
    at once.
    """
    path = folder / file.name
    if file.fault_in(folder) is None:
        return path

    # Slow to import, and most runs download nothing.
    import pooch
    import requests

    by_hand = f"save the file from another source as {path} (sha256 {file.sha256})"
    try:
        pooch.retrieve(
            file.url,
            known_hash=f"sha256:{file.sha256}",
            fname=file.name,
            path=folder,
            downloader=pooch.HTTPDownloader(timeout=PATIENCE_SECONDS, chunk_size=2**16),
        )
    # The order matters: the errors of requests are OSErrors, and some are ValueErrors too.
    except requests.RequestException as error:
        raise DataError(
            f"Could not download {file.name} from {file.url}: {_cause(error)}. "
            f"Check the connection and any proxy settings and try again, or {by_hand}."
        ) from error
    except OSError as error:
        raise DataError(
            f"Could not save {file.name} in {folder}: {error.strerror or error}. "
            "Make sure that this is a folder you can write to and that the disk has room. "
            "The CALIB_CACHE variable moves calib's cache."
        ) from error
    except ValueError as error:
        raise DataError(
            f"What {file.url} sent is not the expected {file.name}: its sha256 differs, so it "
            "was discarded. A proxy or a login page may have answered in the server's place. "
            f"Try another network, or {by_hand}."
        ) from error
    give_usual_permissions(path)  # Pooch leaves a file that only its owner may read.
    return path


def _cause(error: OSError) -> str:
    """Put a network failure in plain words; its own text is a nest of object addresses."""
    import requests

    if isinstance(error, requests.HTTPError) and error.response is not None:
        return f"the server answered {error.response.status_code} {error.response.reason}"
    causes = (
        (requests.exceptions.SSLError, "a secure connection could not be verified"),
        (requests.exceptions.ProxyError, "the proxy did not let the request through"),
        (requests.Timeout, f"the server was silent for {PATIENCE_SECONDS:g} seconds"),
        (requests.exceptions.ChunkedEncodingError, "the connection was cut part-way"),
        (requests.ConnectionError, "the server could not be reached or stopped answering"),
    )
    return next((words for kind, words in causes if isinstance(error, kind)), str(error))
