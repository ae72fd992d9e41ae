"""The lines that the satellite experiment adds to PlaSim."""

from functools import partial

from plasim_build import FAST, HERE, Patch
from where_loops import with_loops

#: The sea's temperature and ice follow their climatology, as in AMIP.
PRESCRIBED_SEAS = {"oceanmod_namelist": "NOCEAN=0", "icemod_namelist": "NICE=0"}

INSERTIONS = {
    ("plasim.f90", "master"): {
        r"use pumamod": "use rain_clouds",
        r"nhcstp = 1": "call clouds_start(nscd)",
        r"call stability_check.*": "call clouds_step",
    },
    ("plasim.f90", "epilog"): {
        r"use pumamod": "use rain_clouds",
        r"call restart_prepare.*": "call clouds_end",
    },
    ("rainmod.f90", "mkclouds"): {
        r"use rainmod": "use rain_clouds",
        r"zcctot\(:\)=zcca.*": "zcctot(:) = zcctot(:) + convective_cover(:)",
        r"zrcrit\(:\)=rcrit.*": "zrcrit = min(zrcrit - lowering(:, jlev), 0.99)",
        r"dql\(:,jlev\)=MAX.*": "dql(:, jlev) = dql(:, jlev) * water_factor(:, jlev)",
    },
    ("rainmod.f90", "mkrain"): {
        r"use rainmod": "use rainmod, unused => gamma; use rain_clouds, gamma => rain_evaporation",
    },
    ("rainmod.f90", "kuo"): {
        r"use rainmod": "use rain_clouds",
        r"if\(kbeta==2\).*": "zbeta = min(max(zbeta + moistening, 0.0), 1.0)",
    },
    ("fluxmod.f90", "mkevap"): {
        r"use fluxmod": "use rain_clouds",
        r"zkdiff\(:\)=drhs.*": "zkdiff(:) = zkdiff(:) * evaporation_factor(:)",
    },
    ("radmod.f90", "swr"): {
        r"use radmod": "use rain_clouds",
        r"zom0\(:\) = min.*": "zom0(:) = 1 - (1 - zom0(:)) * absorption_factor(:)",
    },
    ("radmod.f90", "lwr"): {
        r"use radmod": "use rain_clouds",
        r"zq\(:,jlev\)=zfh2o.*": "zq(:, jlev) = zq(:, jlev) * vapour_factor",
    },
    # The heat that the ice's surface gains is the heat that the sea below it loses.
    ("icemod.f90", "skintemp"): {
        r"use icemod": "use rain_clouds",
        r"zkapz=zckap_mean.*": "zkapz = zkapz * conduction_factor(jhor)",
    },
    ("icemod.f90", "mkcflux"): {
        r"use icemod": "use rain_clouds",
        r"zckap\(:\)=\(CKAPSN.*": "zckap(:) = zckap(:) * conduction_factor(:)",
    },
    ("oceanmod.f90", "oceanget"): {
        r"use oceanmod": "use rain_clouds",
        r"yclsst2\(:\) =.*": "where (ycliced <= 0) yclsst2 = yclsst2 + sea_warming",
    },
}
PATCH = Patch(
    HERE / "rain_clouds.f90", INSERTIONS, tuple(FAST), partial(with_loops, more_arrays=["gamma"])
)
