from bayes_dcssl.data._simulate import simulate
from bayes_dcssl.data._cohort import Cohort
from bayes_dcssl.data._events import Interval
from bayes_dcssl.frequentist._npmle import fit_npmle
from bayes_dcssl.frequentist._ssl import fit_ssl
