"""Where the package's data folders are, in every kind of install."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent


def resource_folder(name: str) -> Path:
    """Return the folder `config`, `launch`, `msg` or `srv` that belongs to this copy of the code.

    A checkout has them beside the package, next to `package.xml`. An install, by pip or by colcon,
    has them in `share/robust_ampc_ros` under its prefix, which is some folders above the package.
    """
    shares = [prefix / "share" / _PACKAGE.name for prefix in _PACKAGE.parents]
    for root in [_PACKAGE.parent, *shares]:
        if (root / "package.xml").is_file() and (root / name).is_dir():
            return root / name
    raise FileNotFoundError(
        f"There is no share/{_PACKAGE.name}/{name} in any folder above {_PACKAGE}. "
        "The install is incomplete: install the package again."
    )
