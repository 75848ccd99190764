"""Every experiment of the paper. The figures go to output/paper."""

import conditioning
import evolutions
import mass
import p_sweeps
import scale_errors
import spreading

if __name__ == "__main__":
    for experiment in (scale_errors, conditioning, p_sweeps, mass, evolutions, spreading):
        experiment.main()
