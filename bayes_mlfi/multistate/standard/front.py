"""The multi-state family's uses of rate tables. `Standards` says what each function gives."""

from bayes_mlfi.multistate.standard.experience import experience as experience
from bayes_mlfi.multistate.standard.export import from_standard as from_standard
from bayes_mlfi.multistate.standard.export import rate_table as rate_table
from bayes_mlfi.multistate.standard.matching import matched as matched
