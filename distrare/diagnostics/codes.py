"""What each check says: its stable code, the status that it gives, its cause and its remedy."""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from distrare.results.base import Status

CAUTION = ""  # a warning that leaves the status alone

_MORE = "Allow more evaluations or time."
_OTHER_METHOD = "Use method='auto' or 'splitting', or allow more evaluations."
_NO_MORE = (
    "More evaluations would not mend that. Use a score that measures how near a sample is to the "
    "event, or take each way to fail by itself."
)
_ALLOW_MORE = re.compile(r"([Aa])llow more evaluations( or time)?")
_OR_AUTO = ", or start again with method='auto'."
_LARGER = "Use larger ones, with Splitting(population=...), or more moves."
_ONE_SCALE = "Give each way to fail a comparable margin, or estimate them one by one."
_UNEVEN = "Heavy-tailed inputs and several routes to the level do that."

_LEVEL_NOT_REACHED = {
    "flat-score": "The score is flat{where}: none of {size:,} samples did better. If the event is "
    "possible, use a score that measures how near a sample is to it.",
    "levels-too-far-apart": "None of {size:,} samples passed the level {level:g}. Give levels that "
    "are closer together, or let them be found.",
    "bounded-score": "The levels are closing in on about {level:.6g}, short of {wanted:g}. Check "
    "that the score can get there, and that it rises on the way.",
    "below-limit": "The probability fell below the limit of 1e-1000 at the level {level:.6g}.",
    "stuck-chains": "The chains do not move{where}. {remedy}",
    "no-surrogate": "There is no surrogate to audit: {cause}. " + _OTHER_METHOD,
    "no-design-point": "No search ended on the event's edge. The score may be rough, or never "
    "reach the level. Use estimate.",
    "too-rare": "The event is too rare for plain Monte Carlo: {size:,} samples were not enough. "
    "Use method='auto', or give max_evaluations to go on.",
    "no-change-of-measure": "No change of measure was found that takes enough cycles past "
    "{level:g}. The score may be bounded there, or give no sign of the way to the level.",
    "rare-step": "Too few of {size:,} paths got beyond the level {level:g} to go on from. "
    "Allow more evaluations, or use a score that also measures how near the next step is.",
    "large-steps": "Paths pass the level {level:g} by a few single large steps, and cloning cannot "
    "make those likelier. Heavy tails do that, and so does a score that forgets earlier steps. "
    "Allow more evaluations.",
    "certain-event": "No way out of the event was found, so its probability cannot be told from 1. "
    "Check that the score can fall short of the level, and that it measures how near a sample is "
    "to that.",
}
_INFEASIBLE = {
    "no-feasible-point": "No feasible point was found. Check that there is one, and let the score "
    "of an infeasible point show how far off it is. " + _MORE,
    "no-feasible-design": "No design was found that meets the limits: at the nearest, in "
    "details['nearest'], {misses}. Widen the bounds or the limits, or give another start.",
}
_OUT_OF_BUDGET = {
    "no-estimate": "The budget ran out before {what}. " + _MORE,
    "no-score": "The run ended before any point had a score. " + _MORE,
    "unfinished-search": "The budget ran out during the search, so x is not an optimum. " + _MORE,
}
_UNRELIABLE = {
    "outside-levels": "The answer lies outside the levels that the run measured. " + _MORE,
    "misleading-score": "Some wide draws are in the event, but the score does not lead to "
    "them, so the bound is a loose one. " + _ONE_SCALE,
    "hidden-mode": "The estimate misses a part of the event, where {where}. That has a probability "
    "of about {probability} or more, and the score does not lead toward it. Estimate that case "
    "separately" + _OR_AUTO,
    "extinct-populations": "{died:,} of {size:,} populations died out. " + _LARGER,
    "uneven-populations": "A few populations dominate the estimate: {size:,} of them weigh as much "
    "as {effective:.0f} equal ones. " + _LARGER,
    "uneven-paths": "A few populations of paths dominate the estimate: {size:,} of them weigh as "
    "much as {effective:.0f} equal ones. Heavy-tailed steps do that, and so does a score that "
    "misjudges how near a state is to the event. Mend the score, allow more evaluations, or use "
    "larger populations with Splitting(population=...).",
    "cut-paths": "Paths with a probability of about {probability} had not ended after max_steps, "
    "which may make the estimate too low. Heavy-tailed steps do that. Raise max_steps.",
    "failing-step": "The process's step fails after rare inputs. Such paths have a probability of "
    "about {probability}, enough to move the answer, and were counted as outside the event. Mend "
    "the step there.",
    "clipped-tails": "The copula's library cuts off each tail at a probability of {clipped:g}, "
    "which is enough to move this answer. Use a GaussianCopula, a StudentCopula or conditional "
    "inputs, whose tails are whole.",
    "no-mean": "The mean does not seem to exist: ever rarer outcomes go on adding as much to it. "
    "Cap what is averaged, or ask for a quantile.",
    "guessed-tail": "The density of the input {name} has no digits left beyond {value:.6g}, and "
    "the event lies further out. The tail there only continues the last slope. Give that input a "
    "law whose _logpdf or _logsf holds so far out.",
    "degenerate-weights": "The weights are degenerate: {size:,} draws count for only "
    "{effective:.0f}. " + _OTHER_METHOD,
    "heavy-tailed-weights": "The weights are heavy-tailed: a few draws carry the variance, so the "
    "error may be too small. " + _OTHER_METHOD,
    "uncovered-part": "The proposal hardly ever draws from a part of the event that holds about "
    "{share} of it, so the estimate may be too low. " + _OTHER_METHOD,
    "below-splitting": "An independent splitting run gave a clearly higher probability. "
    + _OTHER_METHOD,
    "below-sampling": "Importance sampling gave {probability}, well above splitting. The event may "
    "have a part that the score does not lead toward. " + _ONE_SCALE,
    "unexplained-calls": "The surrogate cannot explain {count:,} of the calls that are in the "
    "event, so the event may have a part that the estimate lacks. " + _OTHER_METHOD,
    "uneven-noise": "The score's noise is far larger at some inputs than at others, which the "
    "surrogate does not allow for. Make those draws inputs, or use method='splitting'.",
    "needs-sampling": "The run has stopped, since {cause}. Sampling may take {calls}, in too many "
    "rounds for an Offline score. For a rough answer, give this run as reuse to one with "
    "method='surrogate'; or make the solver a Program.",
    "poor-surrogate": "The surrogate fits poorly, so the error may be too small. " + _OTHER_METHOD,
    "several-design-points": "The starts found {count} design points that matter, and the answer "
    "is that of the nearest alone. Their first-order tails add up to {total}. Use estimate.",
    "unconverged-search": "A search did not converge, so the event's edge may come nearer than "
    "this point. The score may have a kink, a jump or too few digits, or fail there. Use "
    "estimate.",
    "below-part": "The part {limit} alone has a probability of about {probability}, clearly more "
    "than the estimate. Go by that figure, or allow more evaluations.",
    "no-proposal": "The cross-entropy method {cause}, so this is the estimate of the small "
    "splitting run that checks it. Use method='auto'.",
    "uneven-cycles": "A few cycles dominate the estimate: {size:,} of them weigh as much as "
    "{effective:.0f} equal ones. " + _UNEVEN + " Allow more evaluations, and compare seeds.",
    "long-uneven-cycles": "A few cycles still dominated the first {size:,}, so larger weights may "
    "be unseen and the estimate too low. " + _UNEVEN + " Ask for a smaller rel_error, and compare "
    "seeds.",
    "long-cycles": "A few long cycles dominate the mean length of a cycle: one of {size:,} takes "
    "{share} of the time. Rare long stays and loads near 1 do that. Allow more evaluations, and "
    "compare seeds.",
    "unbalanced": "The balance equations {claim}. The cycles have missed a rare state or "
    "transition. Ask for a much smaller rel_error.",
    "constant-sample": "All {size:,} samples gave {value}, so there is no error to go by.",
    "uneven-samples": "A few samples dominate the estimate: {size:,} of them weigh as much as "
    "{effective:.0f} equal ones. Allow more evaluations.",
    "unseen-outcome": "{name} moves probability to an outcome that {size:,} samples seldom or "
    "never met, so its derivative is unknown. Allow more evaluations, or study the system with "
    "that outcome made likelier.",
    "rare-cycles": "Cycles that are too rare to be drawn carry some of the mean, so it and its "
    "derivatives leave them out. Use expect for the value, or make the rare part a Probability.",
    "rare-jumps": "The score has rare jumps or outliers, and too few of the {size:,} samples met "
    "them for the errors to hold. Allow more evaluations, or state the rare part as a Probability "
    "of its own.",
    "biased-push-out": "The score's density is not smooth at the level, which biases the push-out "
    "estimator. Use 'differences'.",
    "no-step": "No step in {name} was small enough: the measure jumps at {name}={value:g}, or "
    "changes too fast there for the digits or the budget. Compare estimates on either side, or "
    "give {name} a unit in which a change of 1 is moderate.",
    "unrepeatable-noise": "The effect of {name} depends on the score's own noise, which splitting "
    "cannot repeat. Make the score's own random draws inputs of the model.",
    "nearly-certain": "Nearly every cycle reaches the level, and those that do not are too rare to "
    "measure. State that failure as an event of its own.",
    "unexpected-check": "An independent run at x does not find what the search expected there. "
    "Narrow the bounds around x, and keep them off any value at which the system degenerates.",
    "limits-missed": "The design does not meet its limits: an independent run finds that {misses}.",
    "unsettled-search": "The search did not settle. A measure may be a staircase in the "
    "parameters, or the optimum not unique. For a whole-number level, use quantile.",
    "constant-score": "Every sample had the score {score:g}, so there was nothing to follow. Use a "
    "score that measures how near a point is to a better one.",
    "hard-problem": "Fully adaptive cross-entropy found the problem hard: its best samples neither "
    "improved nor settled, with up to {times} times the population. Try a larger population, or "
    "method='splitting'.",
    "runaway-input": "The input {name} ran to the far end of its tail, so the score may have no "
    "optimum. Give it bounds with a Box.",
}
_CAUTIONS = {
    "short-of-goal": "The budget ran out {where}. " + _MORE,
    "unchecked-limits": "The budget ran out before the limits were checked at x. " + _MORE,
    "rough-error": "A relative error of {error} makes the interval rough. " + _MORE,
    "unexplored": "Too few evaluations went into exploring the event to rule out a separate part "
    "of it, which would make the estimate too low. If it may have several, allow more.",
    "useless-approximation": "The model given as approximate hardly follows the score, so it was "
    "not used. That biases nothing. Check that it takes the same inputs, or leave it out.",
    "useless-old-runs": "The old runs in reuse did not foresee the new calls, so they were left "
    "out. That biases nothing. Check that they are of this model, and in its units.",
    "wrong-gradient": "The gradient fails, or does not match the score's own small steps, so it "
    "was not used. That biases nothing. Check its sign and units, or leave it out.",
    "failed-wide-calls": "Most of the surrogate's wide calls failed, so they cannot rule out a "
    "separate part of the event. Keep the inputs' laws to values that the score can take.",
    "too-few-calls": "A surrogate could give an estimate from {least:,} calls. Set max_evaluations "
    "to that, or better to three times as many.",
    "unchecked-tilt": "Splitting did not reach the level, so nothing has checked the change of "
    "measure, which may miss a way there. Allow more evaluations, and compare seeds.",
    "coarse-durations": "The start's duration, {stay:g}, is long beside the horizon, and was taken "
    "as an exact time. If it is a mean, the answer is wrong: draw the time in the step and keep it "
    "in the state, or write the process as a markov_chain with rates.",
    "narrow-choice": "A step toward the event is so rare that it was seen only at an end of an "
    "input's range. One that takes a narrow band within a uniform input would be missed. Give "
    "each rare step an input of its own, such as a Bernoulli or an exponential.",
    "no-faults": "The system failed in every sample, and fails with no fault at all. Check the "
    "score and the level.",
    "nothing-random": "No input is random, so the answer is certain. An array is taken as so many "
    "constants: for observations to draw from, wrap it in dr.Empirical.",
    "noisy-event": "The score's own noise seems to play a large part in the event. That tends to "
    "make the estimate low and its interval too narrow. Make those draws inputs.",
    "mostly-failed": "{failures:,} of {size:,} evaluations failed{effect}. Run with "
    "on_error='raise' to see why they fail.",
    "few-failures": "Only {failures} evaluations failed. The score does not lead toward failures, "
    "so their part of the event is poorly measured. Mend the score there.",
    "failed-calls": "Failed calls have a probability of about {failed}, and so move the answer by "
    "more than its error: the tail has {own}, and with on_error={other!r} it would have {figure}. "
    "Mend the score; on_error='raise' shows where it fails.",
    "failing-score": "The score fails for the sample {sample}. Such samples have a probability of "
    "about {failed}, enough to move the answer, and were counted as outside the event. Mend the "
    "score there, or say what they count as with on_error.",
    "unmeasured-failures": "{failures:,} calls failed, and the run could not measure how likely "
    "that is, so the other choice of on_error may give another answer. " + _MORE,
    "zero-derivative": "No sample changed with {name}, so its derivative is given as 0. If the "
    "score is a whole number, or the parameter matters only rarely, compare estimates further "
    "apart.",
    "vague-gradient": "The gradient cannot be told from 0; see gradient_error. " + _MORE,
    "outside-trust-region": "{given} is outside the trust region of the sample drawn at {at}, so "
    "{value:.3g} may be far off. Run sensitivity nearer to it.",
    "noisy-optimum": "After {size:,} evaluations of the best point, its score has a standard error "
    "of {error:.3g}, short of rel_error. Ask for less.",
    "unused-search": "This model's own search serves {verb} only. Was that meant?",
    "earlier-result": "{limit} ran out before the run improved on its earlier result, which this "
    "is.",
    "unchecked-model": "This is the stored result. The score failed on every sample that could "
    "show whether it is still the same model.",
    "started-again": "The method or an input's law was changed after another release stored this "
    "run, so it started again from the stored entropy. The old checkpoint is kept as {file}.",
    "mean-near-zero": "A mean is too near 0 for a relative error. Its standard error is "
    "{error:.2g}. For a smaller one, ask for a smaller rel_error.",
    "node-set-aside": "The node {node} was set aside, and others did its work: {cause}. Mend the "
    "node, or take it out of the cluster.",
    "no-token": "Ray {version} is too old to ask for a token, so any user of this machine can run "
    "code through the embedded Ray while the call lasts. Upgrade Ray, or leave workers out.",
    "not-stored": "The result could not be stored in {folder}: {error}. Keep the one returned, or "
    "mend the storage and repeat the call to go on from its checkpoint.",
}
CODES = {
    code: (str(status), message)
    for status, messages in {
        Status.LEVEL_NOT_REACHED: _LEVEL_NOT_REACHED,
        Status.INFEASIBLE: _INFEASIBLE,
        Status.OUT_OF_BUDGET: _OUT_OF_BUDGET,
        Status.UNRELIABLE: _UNRELIABLE,
        CAUTION: _CAUTIONS,
    }.items()
    for code, message in messages.items()
}
_OF_THE_SAMPLE = {code for code, (_, message) in CODES.items() if _OTHER_METHOD in message}


@dataclass(frozen=True)
class Diagnostic:
    """Something that a check has found, and the status that it gives a result."""

    code: str
    status: str
    text: str

    def giving(self, status: str) -> "Diagnostic":
        return replace(self, status=str(status))

    def beyond_help(self) -> "Diagnostic":
        return replace(self, text=self.text.replace(_OTHER_METHOD, _NO_MORE))

    def worded(self, before: str = "", after: str = "") -> "Diagnostic":
        return replace(self, text=before + self.text + after)


def diagnostic(code: str, /, **facts: Any) -> Diagnostic:
    status, message = CODES[code]
    return Diagnostic(code, status, message.format(**facts))


def doubts(found: list[Diagnostic]) -> list[Diagnostic]:
    """Those that make an answer unreliable."""
    return [each for each in found if each.status == Status.UNRELIABLE]


class Ending(NamedTuple):
    """Whether a call had a budget, was `cut_short` by it, and had a method of its own."""

    limited: bool
    cut_short: bool
    forced: bool


def applicable(texts: list[str], codes: list[str], ending: Ending) -> list[str]:
    """Warnings that offer only the remedies which would help this call.

    A run that gave up on its own weights, with budget left or after long patience, needs no more.
    """
    hopeless = any(_NO_MORE in text for text in texts)
    hopeless |= not ending.cut_short and bool(_OF_THE_SAMPLE.intersection(codes))
    found = []
    for text, code in zip(texts, codes, strict=True):
        if hopeless and code in _OF_THE_SAMPLE | {"rough-error", "outside-levels"}:
            text = text.replace(_OTHER_METHOD, _NO_MORE).replace(f" {_MORE}", "")
        if ending.forced:
            text = text.replace(_NO_MORE, "Use method='auto'.")
        else:
            text = text.replace(_OTHER_METHOD, "Allow more evaluations, and compare seeds.")
            text = text.replace(_OR_AUTO, ".")
        found.append(text if ending.limited else _ALLOW_MORE.sub(_set_a_budget, text))
    return found


def _set_a_budget(match: re.Match[str]) -> str:
    return (
        "sS"[match[1] == "A"]
        + "et max_evaluations above this run's count, as the only stopping rule"
    )


def recognised(text: str) -> Diagnostic:
    """For a warning that was stored without its code: the one whose first sentence fits best."""

    def fit(code: str) -> int:
        words = re.split(r"\{.*?\}", CODES[code][1].split(". ")[0])
        return sum(map(len, words)) * all(part in text for part in words)

    code = max(CODES, key=fit)
    return Diagnostic(code, CODES[code][0], text)
