"""``calib check``"""

from calib.cli import shared


def command(
    study: shared.StudyName,
    variant: shared.Variant = None,
    option: shared.Options = None,
    sampler: shared.Sampler = None,
    seed: shared.Seed = None,
    chains: int = 4,
    cores: shared.Cores = None,
    out: shared.Out = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Before fitting: the data as read, the priors' predictions, starts, accuracy and run time."""
    from calib.workflow.check.check import FILES

    shared.check_out(out, FILES, overwrite)
    loaded = shared.load(study, variant, option)
    check = loaded.check(sampler, seed=seed, chains=chains, cores=cores)
    folder = check.save(
        out or shared.new_folder(loaded.name, loaded.variant, "check"), overwrite=overwrite
    )
    shared.print_summary(check._summary())
    print(f"Plots: {folder / FILES[0]}")
