"""``calib list``"""

import inspect


def command() -> None:
    """List the bundled studies, with their variants and options (defaults first)."""
    from calib.data import at_hand
    from calib.data.inputs import WITHOUT_FILES
    from calib.loading import builder, bundled, settings_of

    for name in bundled():
        build = builder(name)
        settings = settings_of(build)
        print(f"{name}: {(inspect.getdoc(build) or '').splitlines()[0]}")
        if "variant" in settings:
            print(f"  variants: {', '.join(settings.pop('variant').choices)}")
        options = [
            f"{k}={'|'.join(map(str, s.choices or [s.default])).lower()}"
            for k, s in settings.items()
        ]
        print(f"  options:  {', '.join(options) or 'none'}")
        if at_hand(name):
            print("  data:     at hand")
        else:
            print(f"  data:     `calib data fetch {name}` downloads it. {WITHOUT_FILES[name]}")
