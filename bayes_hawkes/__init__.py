"""Who drives whom in streams of events, and how sure we may be."""

from bayes_hawkes._warnings import AccuracyWarning, ConvergenceWarning
from bayes_hawkes.data import Events, read_events
from bayes_hawkes.likelihood.evaluate import compensator, intensity, log_likelihood
from bayes_hawkes.model import baselines, kernels, marks
from bayes_hawkes.model.hawkes import Hawkes, Params
from bayes_hawkes.penalized import penalties
from bayes_hawkes.penalized.fitting import fit
from bayes_hawkes.predictive.simulation import simulate
from bayes_hawkes.results.fit import Fit
