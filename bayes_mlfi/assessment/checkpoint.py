"""A calibration study's finished replications, kept in a file so that it can resume."""

import json
from collections.abc import Mapping
from pathlib import Path

from bayes_mlfi.assessment.replication import Replication
from bayes_mlfi.errors import InputError, listing
from bayes_mlfi.outputs import PathLike, check_writable, replacing

_MARK = "bayes_mlfi_calibration"


def resume(path: PathLike, identity: Mapping[str, str]) -> dict[int, Replication]:
    """The replications saved so far. `identity` names what must not have changed since."""
    check_writable(path)
    if not Path(path).expanduser().exists():
        return {}
    try:
        saved = json.loads(Path(path).expanduser().read_bytes())
        differing = [name for name, value in identity.items() if saved[_MARK].get(name) != value]
        done = {int(number): Replication(**one) for number, one in saved["replications"].items()}
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{path} is not a calibration checkpoint, or is damaged. Name another file, or remove it."
        ) from None
    if differing:
        raise InputError(
            f"{path} holds another study, which differs in its {listing(differing)}. Name another "
            "file, or remove it to start again."
        )
    return done


def save(path: PathLike, identity: Mapping[str, str], done: Mapping[int, Replication]) -> None:
    """Write the file whole, or leave the last one."""
    replications = {number: vars(done[number]) for number in sorted(done)}
    with replacing(path) as scratch:
        scratch.write_text(json.dumps({_MARK: identity, "replications": replications}))
