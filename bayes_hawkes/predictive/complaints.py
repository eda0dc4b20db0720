"""What a failed goodness of fit says."""

import pandas as pd

from bayes_hawkes.data.events import Events
from bayes_hawkes.results import advice
from bayes_hawkes.results.base import Result


def complaint(result: Result, events: Events, table: pd.DataFrame, tick: float) -> str:
    failed, model, lag = table[table["rejected"]].sort_values("p_value"), result.model, events._clock.lag
    sentences = [
        f"The model fails its goodness of fit on {len(failed)} of {len(table)} nodes "
        f"({result._layout.listed(failed.index)}), so their edges may stand in for what the model lacks."
    ]
    penalty = ", or the penalty is too strong" * bool(result.settings.get("penalty"))
    remedies = {
        "clustered": f"Events cluster more than the model expects: {advice.for_clustering(model, lag)}.",
        "regular": "Events are more regular than the model expects, as after a refractory period: "
        f"{advice.for_regularity(model)}.",
        "drift": f"The rate drifts: try {advice.for_drift(model, events.n_trials)}.",
        "count": f"The number of events is off: the rate has changed since the fit{penalty}. Fit again.",
    }
    sentences += [remedies[problem] for problem in failed["problem"].value_counts().index]
    if failed["problem"].isin(["clustered", "regular"]).any():
        sentences.append(f"The gaps' distribution is off by up to {failed['distance'].max():.1%}.")
    if tick:
        sentences.append(f"Times are rounded to {lag(tick, 3)}: if effects are that fast, no model can pass.")
    return " ".join(sentences)
