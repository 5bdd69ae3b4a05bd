"""The tuned numbers of the methods, their algorithms and their checks, each with its reason.

Limits of memory, rounding and block size stand beside the code that they protect, and the shapes
of the families and moves stand in their own packages.
"""

from typing import NamedTuple


class Allowance(NamedTuple):
    """The size of a stage for a cheap and for a slow score, and its most of the budget left."""

    cheap: int
    slow: int
    share: float = 1.0
    elastic: bool = False  # whether a slow score's is smaller where a rough answer will do

    def usual(self, cheap: bool) -> int:
        return self.cheap if cheap else self.slow


# Budgets, rounds and errors
SIDE_SHARE = 1 / 2  # for a step that may come to nothing, so that the run can still go on
OVERSHOOT = 1.15  # a round aims past the goal, so that a lucky dip in the variance ends no run
MOST_GROWTH = 15  # times the work so far; an early error says little about a far larger sample
BLIND_GROWTH = 3  # where there is no error to plan by, so that few rounds reach any size
LEAST_ELASTIC = 1 / 3  # of a stage's size; validation then still has its least
ROUGH_ERROR = 0.5  # beyond it, the estimate of a relative error is itself shaky
FEW_FAILURES = 20  # failed calls; fewer measure their own share of the event to worse than 20%
ONLY_A_BOUND = 5.0  # a relative error whose interval spans over eight powers of ten
THRESHOLDS = 96  # around a quantile; so many that the tail is nearly straight between them

# Plain Monte Carlo
FIRST_SAMPLES = 1000  # enough for a first error, and quick even for a slow score
ENOUGH_HITS = 10  # for a binomial error to plan by
MOST_WITHOUT_HITS = Allowance(10**7, 10**5)  # with no budget: seconds of work, not hours

# Splitting
RARITY = 0.2  # the least variance for the cost lies near it, and is flat around it
PILOT = Allowance(
    1000, 500, 1 / 80, True
)  # samples a level; ten levels then take a fifth of a budget
LEAST_PILOT = 100  # where its levels serve populations, which need them evenly spaced
LEAST_POPULATION = 40  # fewer would leave a level under eight survivors
MOST_POPULATION = 200_000  # beyond it, more populations serve as well as larger ones
FEW_SURVIVORS = 8  # fewer lose a mode too easily, so the level is tried again
RETRY_GROWTH = 4  # a few retries then reach a million samples
RETRY_SHARE = 1 / 32  # for a level before its retry, since later levels may need retries too
PLATEAU_WITNESSES = 100  # so many should have passed before a quantile is placed on a plateau
ROUGH_PILOT, FINE_PILOT = 0.25, 0.1  # variances; a quantile's last level rests on its pilot
SECOND_PILOT_SHARE = 1 / 4  # the estimate itself needs the rest
FIRST_CHAIN, LONGEST_CHAIN = 5, 20  # states; longer chains leave too few to fill the workers
POPULATION = Allowance(1000, 250)  # so that the call of a score is long beside its overhead
FIRST_POPULATIONS, FEWEST_POPULATIONS = 32, 12  # for a Student interval that covers
POPULATION_GROWTH = 0.5  # of those so far, in a cheap round; one outlier would plan far too many
POPULATION_PATIENCE = 256  # populations that are still uneven after so many stay so
GENEALOGY_LAG = 8  # levels; further back, all survivors share one ancestor
STUCK_SHARE = 0.9  # of the chains may end where they began, as on a small finite set
LEVEL_WINDOW = 12  # levels, over which a gain is more than noise

# The second route
WIDE_SHARE, BLIND_SHARE = 0.15, 0.6  # of a budget; the larger where splitting has found nothing
LEAST_ROUTE = 450  # evaluations; with fewer, no hit could be followed
SINGLE_FAULT_SHARE = 1 / 4  # of a budget too small for it, to bisect each input that fails alone
MODE_SEARCH = Allowance(80, 80, 1 / 12)  # wide draws in its place; one in 25 hits a pair of faults
CORNERS, CORNER_COST = Allowance(3, 3, 1 / 6), 50  # hits to trace, and evaluations for each
FAINT_CORNER = 3.0  # in the logarithm; a corner that is further below the known parts adds little
AS_DEEP = 0.95  # of a single fault's depth, which bisection overstates a little
WIDE_DRAWS = Allowance(8192, 400, 1 / 4)  # a cut set of five faults is hit by about one in 300
AXIAL_DRAWS = 8  # for each tail, since a fault may count only when other inputs allow
PROBES, WIDEST = Allowance(4096, 200, 1 / 10), 16  # draws at each doubled scale, up to this one
WIDE_CHAINS = Allowance(512, 48)  # so that most new hits are followed
CHAIN_COST = 200  # evaluations, for one that arrives; most end far sooner in a known part
FEW_MODES = 10  # call for a second search; more are mostly pieces of one curved edge
FURTHER_SHARE = 0.35  # once there are modes, finding the rest matters more than a smaller error
# Wide draws, and chains or else the share of hits not followed; with no mode, and with some.
THOROUGH = (
    (Allowance(250, 100), Allowance(48, 24), 0.3),
    (Allowance(4000, 400), Allowance(128, 48), 0.1),
)
STEP_GAINS = (1.25, 0.88)  # after a success and a failure, so that 37% of the moves succeed
NARROWING_ROUND = Allowance(8, 4)  # steps between two checkpoints
NARROW = 0.4  # deviations; what is left of a wide start then adds 16% to the variance
FEWEST_NARROWING, MOST_NARROWING = 24, 2000  # steps; a cut set needs those, and 1e-300 these
EXPLORING_STEPS = 10  # they give a cut set's centre even from one chain
EXPLAINED = 0.3  # deviations short of a known part, where a chain is about to enter it
NEW_MODE = 1.0  # deviations short of a known part; nearer samples are within its proposal's reach
NEW_FAULT = 1.5  # deviations short of a cut set's centre in one fault, which is then clearly absent
SAME_MODE = 0.6  # deviations; cut sets that differ in one fault of five are further apart
REINFORCED, REINFORCEMENTS = Allowance(8, 2, 1 / 3), 8  # modes, and chains to place each by
CROSSINGS = 5  # points between a mode and a known part, which vote on whether there is a gap
CLUSTERED = 3  # samples of a chain; more say much the same, and one cannot make a cluster
COMPLETE = 0.5  # of the probability; trials find the rest, and below it the pilot goes on
NEGLIGIBLE_MODE = 1 / 300  # of the probability; far within any error that is asked for
MODE_DRAWS = Allowance(4000, 300)  # they measure a few modes to 10% each
MEASURED = 0.3  # a mode's error; above it a few draws carry the estimate, which is then often low
NOTICEABLE = 0.1  # of the probability; one splitting run often loses a smaller part by chance
REFRESHED = Allowance(64, 12, 1 / 6)  # chains from the pilot's states, whose idle inputs are stuck
NEAR_SAY = 0.4  # of the weight of the pilot's own samples, whose shares are truer
LEAST_SAY = 0.03  # of the weight in a fit; a mixture gives a lighter mode no component
SCARCE = 10  # times too few samples in a mode, which chance does not explain
HASTY = 1 / 8  # of a budget for a pilot's retry, before the second route is tried
WARY = 1 / 4  # the same once that has found modes, since sampling them needs the rest

# Splitting on the inputs' own levels
RUNG = Allowance(512, 32, 1 / 40)  # draws at each ever wider start; a few meet a common event
START_SHARE = 0.05  # of them in the event is wide enough; wider draws only cost more, or break
START_HITS = 10  # at the least; with fewer, a small pilot's first level is often tried again
COOLED_PILOT = Allowance(1000, 100, 1 / 160, True)  # samples a level; each takes several moves
LEAST_COOLING = Allowance(200_000, 20_000)  # of a budget; with less, a check would take most of it

# Systems of parts
LIKELY_FAULT = 0.25  # a chance; where most are higher, fewer faults may be as rare as more
REPAIRED = Allowance(128, 16, 1 / 8)  # states that are repaired to cut sets, in a round
LONGEST_REPAIR = 400  # evaluations; enough for a cut set of fifty faults
MOST_REPAIRS = 12  # rounds; a system with more cut sets than those find is one for splitting
NEGLIGIBLE_PART = 1 / 4  # of the error; a round that adds less has run dry
TOLERATED_REST = 2 / 3  # of the error; a smaller rest is allowed for, and not sampled
FOUND_SHARE = 0.3  # of a larger rest; if so much is found or tolerated, it is checked again
SPARSE_DRAWS = Allowance(500_000, 1000, 1 / 4)  # for small cut sets; less than splitting takes
KNOWN_SHARE = 0.05  # of a population's cost; the known cut sets then add little variance
DEFENSIVE_TIMES, DEFENSIVE_SHARE = (0.25, 0.5, 0.75, 1.0), 0.1  # they bound a proposal's weights

# Failed calls
FAILING_SHARE = 0.15  # of a budget is held back for them, and returned if none has failed
FAILING_ERROR = 0.1  # enough to tell whether they matter
FAILING_EFFORT = Allowance(300_000, 2000)  # evaluations; enough for the second route

# Importance sampling
FIRST_DRAWS = Allowance(16_000, 1000, 1, True)  # to show the weights' tail; a quarter if even
DRAW_PATIENCE = 32  # first rounds; more draws cure a mild doubt, and not a wrong proposal
SETTLED_WEIGHTS = (600, 80)  # effective draws and degrees of freedom at which intervals cover
TRUSTED_WEIGHTS = (25, 5)  # below these they plainly do not
OUTLIER = 150  # times the mean weight; the defensive parts of a mixture give about that
UNSEEN_WEIGHT, UNSEEN_SHARE = 300, 0.02  # of small parts that a mixture of many leaves out
MANY_INPUTS = 200  # a mixture's defensive parts then let weights reach thousands of times the mean
OUTLIERS, OUTLIER_CHAINS = 6, 12  # draws to follow, and chains from each to place a centre
MOST_PAUSES = 3  # to follow outliers; later ones seldom lead anywhere new
EVENT_POINTS = 1500  # of a splitting run; more are related, and only slow the fit
LUCKY_VARIANCE = 500  # with a noisy score, a higher relative variance comes from the noise
BEYOND_CHANCE = 5  # an unbiased estimate is so many times too high once in as many runs at most
VALIDATION = Allowance(6000, 1000, 1 / 5)  # samples a level; the estimate needs the rest
SECOND_OPINION = Allowance(1000, 250, 1 / 8, True)  # in its place, if the second route hit
VALIDATION_VARIANCE = 0.05  # a run loses a mode of share s with probability exp(-2s / this)
LEAST_TRIALS = 8000  # evaluations; with fewer, a trial's share is too small to judge by
LEAST_VALIDATION = 80  # samples a level; a smaller run sees no more than the pilot
OUTGROWN = 1.5  # times the budget that a choice had; with less, its draws are worth more
LONG_SPLITTING = 10**6  # evaluations on a finite space, beside which a trial costs little
MOST_VALIDATIONS = 3  # a proposal that still fails is not worth mending
TRIAL = Allowance(2000, 500, 1 / 8, True)  # draws; enough to refit a few components
# The estimate rests on the fit to the last, which grows from this to that for a poor proposal.
LAST_TRIAL = (Allowance(4000, 1000, 1 / 4, True), Allowance(16_000, 4000, 1 / 10, True))
MOST_TRIALS = 4  # for following a hint of a mode that splitting missed
GOOD_VARIANCE, BEST_VARIANCE = 10, 3  # no second trial pays below the one, no refit below the other
REFIT_GAIN = 3  # the most that fitting to a trial is trusted to lower its variance
ADVANTAGE = 3  # predicted variances run low, so importance sampling must win clearly
COMMON = 0.02  # a probability that plain sampling measures as cheaply as any other method

# Adaptive importance sampling, on a budget too small for a validation run
ADAPTIVE_TRIAL = Allowance(2000, 2000, 0.1, True)  # six of them leave half of the budget
ADAPTIVE_TRIALS, LEAST_ADAPTIVE_TRIAL = 6, 100  # a smaller trial hardly meets the event
EXPLORING_TRIALS = 2  # one alone may look ample, and have missed a part
FEW_HITS = 5  # effective ones in a trial; enough for a tilt that all inputs share
HOPED_TILT = 200.0  # its predicted variance, which rests on a very rough probability
USABLE_FIT, AMPLE_FIT = 10, 40  # effective samples; enough for a mean, and for spreads too

# Cross-entropy estimates
ELITE_SHARE = 0.1  # the papers' own
FEWEST_ELITE = 50  # a smaller elite fits noise
NARROWING, MOST_NARROWINGS = 3, 4  # cuts of the elite's share, which get past a level that creeps
MOST_DRAWS = 200_000  # in an iteration; enough for the narrowest elite
MOST_ELITE = 5000  # points sent for a mixture's fit, which takes most of the time beyond that
SETBACKS = 5  # levels in a row that did not rise; chance seldom gives so many
SCREENINGS = 9  # repetitions; an input that matters passes them all, and few others do
VARIANCE_STEPS = 12  # each halves the distance to the least variance
AFIELD = Allowance(4000, 500, 1 / 8)  # mixture draws that validate a family with no defensive part
SINGLE_LEVEL_SHARE = 1 / 3  # validation and the estimate follow

# Means
SURVEY = Allowance(2000, 60, 1 / 8)  # wide draws, whose largest size sets the search's ceiling
WIDEST_SURVEY, SURVEY_REACH = 8.0, 9.0  # deviations; a scale, and the end of each input
HEADROOM = 8.0  # in the logarithm; sizes beyond the survey's are then still weighed in full
NEAR_CEILING, MOST_RAISES = 0.01, 3  # of the samples; a mean that keeps that much there is endless
ENDLESS_FALL = 2.0  # in the logarithm, along a ray; a Pareto index of 1.01 falls by about that
MEAN_SEARCH_SHARE, SEARCH_AGAIN = 0.6, 3  # of a budget; and times that, for which it goes on
MEAN_TRIALS, MEAN_TRIAL = 2, Allowance(4000, 200, 1 / 6, True)  # they refit the proposal
TAIL_LOSSES = Allowance(1000, 250, 1 / 8)  # of a quantile's samples; they show a jump in one of 100
USUAL_VALUES = Allowance(250, 32, 1 / 8)  # samples from an event; they give a size to about 20%
SETTLED_MEAN = (100, 30)  # effective draws, and degrees of freedom that a pole seldom reaches
CANCELLED = (1 / 30, 1 / 3)  # of the mean size, for a cheap and a slow score; a mean of 0 must end
# Means along paths; depths are logarithms of a probability, beyond where the event is first met
MEAN_DEPTH = (-27.0, -14.0)  # to which a process's pilot climbs at least, and a simulator's
ENDLESS_DEPTH, RAREST_GIVEN = -90.0, -230.0  # where it gives up on a mean, and on its event
WEIGHTY_REST = 0.05  # of a mean; enough populations must reach a level with so much beyond it
LAST_LEGS, NEGLIGIBLE_REST = 4, 1e-3  # a pilot is done when so many legs hold so small a share
EVEN_STRIDE, EVEN_SHARE = 5.0, 0.04  # a depth, and what each adds to a mean that has no end
LENGTHENING, LONG_PACE = (-9.0, 3.0), 100  # a depth, and growth over the last legs; so many steps
ENDLESS_REST = 0.25  # of a mean, beyond the last level of a pilot that has given up
FLAT_AT_ONCE = -5.0  # a depth; a score that goes no higher from there is climbed downward
RARE_CYCLES, RARE_CYCLES_SHARE = -12.0, 0.01  # a depth that plain cycles seldom reach; of a mean
CHECKED_MEAN = 0.03  # the least error of the splitting that a mean's tilt must agree with
WORTH_A_LEG = 0.01  # of a mean; the paths for less need no cloning
PLAIN_FOR_A_MEAN = Allowance(500, 16)  # a population's first paths; a process's meet wide draws

# A quantile's shortfall
FIRM_TAIL = 0.35  # a relative error, about that of eight samples; beyond it the tail is foretold
SHORTFALL_REACH = 2.0  # in log-probability; the tail so far inside the quantile shows its shape too
LARGE_TIE = 1.5  # in log-probability; the ties of a count's tail are mostly smaller
SHAPE_DRIFT = 0.03  # of a Pareto shape beyond the curve; a lognormal's falls by about that

# Several outputs
SCALING_DRAWS = Allowance(256, 5, 1 / 8)  # a margin's scale need only be right to a factor of two
PARTS_SHARE = 0.3  # of a budget is held back for them
SHARED_PARTS = (80, 1 / 3)  # calls, or of those so far: about half of what one output takes
LEAST_PART_AUDIT = 3  # calls; they give a clean part an error of a half
PART_EFFORT, PART_ERROR = Allowance(400_000, 200), 0.1  # evaluations, and a slow score's error

# Surrogates: the fit
FEWEST_CALLS = 8  # that gave numbers; fewer fit nothing
FITTED_CALLS, KEPT_CALLS = 250, 600  # for the hyperparameters and the process; both cost a cube
FITTING_STEPS = (20, 5)  # for the likeliest warp and for the others; each fit goes on from the last
SHORT_LENGTH = 0.4  # deviations for each input, as a second start of a fit
CLIFF, CLIFF_DEVIATIONS = (
    10,
    4,
)  # usual margins by which hits top so many deviations of the misses' fit
SMOOTH_BRANCH = 0.2  # of the misses' spread; where their fit is worse, a cliff may be a heavy tail
MOST_BRANCHES = 12  # each takes a fit, and more calls than there are inputs
SPARE_IN_BRANCH = 5  # calls beyond its inputs; with fewer, some warp and lengths fit any values
FACET_STARTS, FACET_TURNS = 4, 10  # for each new facet; more seldom find a better one
BETTER_FIT = 0.85  # of the error before; a new facet or sorting gains less by chance
FLATTERED_BRANCHES = 2  # times their misfit, beside that of one process
SETTLED_BRANCHES = 0.003  # a misfit, in usual margins, that no search is worth lowering
CLEAR_BRANCHES = 0.01  # and one that a single process does not reach across a kink
FAIR_PROCESS = 0.03  # its misfit; one that has lost a mode has twice that or more
BOUNDING_DEVIATIONS, MOST_BOUNDS = 3, 80  # a bound further off says nothing; each sweep is a cube
UPPER_BOUND = 1.5  # deviations; the event that is explored then holds most of the doubt
THIN_VALUE, MOST_CATEGORIES = 0.1, 32  # deviations, which hold at most 4%; more values are a scale
DISTINCT = 0.9  # of the misses' values; a score that is rounded repeats more of them
REGION_CALLS = 300  # for its classifier, whose sweeps each cost a cube
# Surrogates: many inputs, and what steers
FULLY_SEEN = 24  # inputs; a process needs about twenty calls for each that matters
MOST_DIRECTIONS, MOST_RANKED = 10, 6  # and discrete inputs, that a process sees among many
FAINT_DIRECTION = 0.03  # of the leading one; it moves the edge by less than the noise does
SLOPE_STEP = 0.05  # deviations; few such steps cross a kink, and four digits of a score show them
SLOPE_CALLS, FEWEST_STEPS = 48, 4  # to begin a slope with; and to check a gradient
SLOPE_ERROR, FINE_SLOPE = 0.3, 0.05  # at which it shows a direction; and at which none is better
SLOPE_GROWTH, NEW_SLOPES = (2, 6), 6  # of an unfinished slope's calls; and slopes, in a round
SLOPES_PRICE = 400  # calls; a coarse model whose audit needs fewer is not worth improving on
NOVEL, IDLE_SLOPES = 0.5, 3  # a slope's share outside the earlier ones; wide hits that bring none
FURTHER = 0.3  # deviations beyond a half-space that matters, for the calls that look for one
VAGUE_FIT = 3  # misclassified; its probability may then be off by orders of magnitude
FINER = 1.5  # times the slopes' novelty, at which their error is what a fit lacks
OUTLYING = 6  # interquartile ranges beyond the median; a jump is far further, and a bend less
USUAL_WIDTH = 1.7  # times the inputs' deviations; an event that is a sphere lies within it
PRIOR_TAILS = 3  # degrees of freedom; with fewer, left-out rows flatter a regression
PRIOR_UPDATES, PRIOR_EFFORT = (3, 24), 2e10  # and multiplications, which take about a second
ADDITIVE_CALLS = 400  # beyond one for each input
MOST_ENTRIES = 1024  # of an array, that are fitted
GUIDE_DEPTH = 4.0  # deviations that the usual margin of a rough stand-in counts for
USEFUL_COARSE = 0.7  # rank correlation; below it, a coarse model leaves most of the variance
WRONG_GRADIENT = 0.5  # of the steps' rises, which it fails to foresee
COARSE_BLOCK = 32  # evaluations of a coarse model that takes one sample at a time
ROUGHNESS, MOST_ROUGHNESS = 0.3, 0.7  # misclassified, with noise: to steer an audit; to be excused
MOST_DIFFERENCES = 2000  # inputs, for the slopes of a coarse model, whose cost is their square
COARSE_SLOPES = 24  # of a coarse model, by differences
LARGE_ROUND = 48  # steered calls; a process in ten directions gains little from fewer
MOSTLY_NOISE = 0.85  # of a process's deviation; further calls can then hardly lower it
# Surrogates: learning
ROUND, ROUND_GROWTH = 16, 5  # calls; later rounds are a fifth of those so far
TIMED_CALLS = 3  # before max_time is made a budget; their median leaves out a slow first one
TIME_SHARE = 0.9  # of the time that is left, which a budget plans for; calls vary in length
MISLEADING = (2, 0.01)  # times the misfit without old runs, and usual margins; rounding adds less
TIMED_AUDIT = 1 / 3  # of that, for a first audit; calls near the edge may take longer than others
REPEATED_CALLS = 2  # of those that are reused, to see that they are the same model's
LONGEST_STEP_OF_CALLS = 512  # so that a run that is cut short has used most of its calls
FIRST_WIDTH = 3.0  # deviations; a trend carries on from there, and few simulators break
WIDE_REACH = 1.3  # times its depth, for any one input of a wide call
WIDE_DEPTH = 1.1  # a half-space's depth over the wide calls' scale; one in seven then hits it
DIRECTIONS, UNVISITED = 1000, 0.015  # half-spaces that are tested, and the share that may be empty
FIT_POPULATION, FIT_EFFORT = 300, 100_000  # for splitting on the emulator
FIT_DRAWS, CANDIDATE_CALLS = 3000, 300  # they place the edge to about 3% of the probability
COMMON_EVENT = 0.05  # a probability whose shells only the inputs' own law covers
CURIOSITY = 2  # times as many candidates where the emulator doubts as near its edge
MASKED = 0.6  # of the wide calls; where more failed or were hits, they have shown little
UNEVEN_NOISE = 8  # times the median difference between two calls at one point
FEWEST_FITS, BLIND_FITS = 3, 3  # rounds before an audit; and wider ones, with no event
FORESEEN = 0.25  # of the usual margin; a hit that was put no further outside was foreseen
MATURE_CALLS = 400  # an emulator with fewer may fail to foresee a hit only for want of calls
MOST_MISCLASSIFIED = 30  # an emulator that will fit leaves so much behind in its first rounds
MISPREDICTED = (
    0.08  # of the usual margin; a third of a deviation, which is threefold in probability
)
ROUGH_FIT = 0.05  # the same, over all wide calls; a smooth score stays well below it
AROUND_SHRINK = 0.8  # toward the usual inputs
NEARBY = 0.5  # in a system's offsets; hits at other parameters need no part here
FIRST_LEARNING, MOST_LEARNING = 150, 1200  # calls, beyond three first designs and in all
LEARNING_SHARE, RELEARNING_SHARE = 1 / 2, 1 / 3  # of a budget, before a first and a later audit
TRACING_SHARE = 1 / 4  # for calls between failed ones and the usual inputs
LARGE_LEARNING = 1100  # calls before a first audit in many inputs, beyond one for each
RELEARN = (0.8, 2)  # times the calls so far, for an audit that is worth a better fit; with noise
# Surrogates: the audit
LEAST_BAND, SHELLS = 0.03, 4  # of the probability, around the edge and outside it
UNMET_MISTAKE = 1.5  # the weight of a mistake with 15% of the probability between it and the edge
UNMET_GROWTH = 2  # times the heavy mistakes that were met; each doubling of distance is as rare
LEAST_REMAINDER = 1e-4  # of an estimate that cannot be told from 0, as the end of its interval
UNMET_DISTANCE = 0.3  # of the probability; at levels further from the audited one, it grows
AUDIT_MARGIN = 1.5  # times a clean audit's calls, so that a mistake or two need no second round
MISCLASSIFIED_COST = (
    30  # calls times squared error, over squared doubt, which is often half the truth
)
BASELINE_DRAWS, BASELINE_SHARE = 8192, 0.15  # a block on the emulator; its share of the variance
BASELINE_ERROR = 0.6  # of the error wanted, to which a poor proposal gets more draws than are spare
POOR_DRAWS = 10  # times as many, at most
BASELINE_NUMBERS = 2**23  # normals in such a block
DRAWS_FOR_A_CALL, SPARE_DRAWS = 40, 200_000  # at most, so that time grows no faster than the calls
WORSE_AUDIT = 10  # times the cost of the one before, which then goes on; chance seldom gives that
UNSOUND_AUDIT = 0.2  # a relative error; beyond it the intervals cover too seldom
MOST_MISTAKEN = 0.5  # of the probability; so rough a surrogate is also wrong where no audit goes
REFUTING_MISTAKES, OVERCONFIDENCE = 0.1, 5  # of the probability, and times the doubt
POOR_AUDIT = 10  # a relative variance that sampling would beat
AUDIT_PATIENCE = 5000  # calls of a poor audit, with no budget and no sampling to turn to
SAMPLING_COST, TYPICAL_RARITY = 3, 1e-6  # calls times squared error, over squared log-probability
LEAST_SAMPLING = 1200  # calls for a method to take over; with fewer, even a poor audit does better
# Surrogates: means
EVENT_LEARNING = 0.4  # of a budget; what is averaged and the estimate need the rest
EVENT_MISCLASSIFIED = 0.03  # of the probability; mistakes at the edge then leave a mean within 5%
WIDE_VALUES, VALUE_SCALES = Allowance(96, 96, 1 / 3), (2, 6)  # four calls hit a pair of faults
VALUE_ROUND, VALUE_FITS = Allowance(32, 32, 1 / 5), 4  # calls; more rounds seldom mend a fit
MOST_EMULATED_COLUMNS = 16  # each takes a fit
SURPRISING_SIZE = 10  # times what was foreseen; a smooth value is seldom further off, even so wide
SURPRISING_CHANGE = 4  # the same, for its distance from the mean
CONTROL_COST = (0.2, 1.0)  # squared error times calls, to go on at once and after the last fit
LARGEST_MISTAKE = 100  # times the mean; to allow for a larger one takes as many calls as a search
CONTROL_PATIENCE = 1000  # calls, after which a few large mistakes will not become many
NEAR_FAILURE = 3.2  # deviations; a thousand plain draws reach about so far
CONTROL_DRAWS = 256  # on the surrogate for each call; its own noise then hardly adds
UNMET_TERM = 1.5  # a mistake's size, in deviations of the plain terms
SETTLED_CONTROL = (64, 8)  # calls, and degrees of freedom, beside the mistake that is allowed for
# Surrogates: gradients and designs
MOST_EMULATED_PARAMETERS = 12  # each takes two audits
AUDITED_CHANGE = 0.6  # in log-probability over a step; a difference's bias is then about 1%
WIDEST_AUDITED_STEP, AUDITED_REACH = 0.2, 3.0  # of a scale; and the steps over which a model holds
CALL_REACH = 1.6  # steps from a point, over which its calls spread, so that the next step may grow
STEP_BIAS, FAINT_CHANGE = 0.4, 0.15  # of the error wanted; a change that hardly adds to a gradient
LIKELIEST = 0.5  # a probability; beyond it the complement matters, which sampling turns to
BOUNDS_IN_UNITS = 8  # so that a parameter's bounds look like an input's range to the kernel
NESTED_ERROR, NESTED_EFFORT = 0.04, 600_000  # of a design on emulators; audits refine it
MOST_DESIGN_ROUNDS = 14  # rounds of a design's search
IDLE = 6.0  # log odds inside a limit, which no audit will undo

# FORM
FORM_STEP, CURVATURE_STEP = 1e-3, 0.05  # deviations; eight digits of a score show both
FORM_ANGLE = 1e-3  # between a point and its gradient, at the end; the index is off by its square
ROUGH_ANGLE = 0.05  # the same where a search did not converge; rounding explains a smaller one
FORM_STEPS, FORM_STARTS = 30, 16  # a smooth surface needs about ten steps
FORM_LOOKS = Allowance(256, 16, 1 / 2)  # wide calls with a budget, and with none
FORM_RESTARTS = Allowance(8, 4)  # from those
FORM_GRADIENT = 0.05  # of the rises of small steps, which the user's gradient may miss
CURVATURE_CALLS = Allowance(100_000, 1000, 3 / 4)  # which serve about 300 and 30 inputs
SAME_DESIGN_POINT = 0.3  # deviations
OTHER_DESIGN_POINT = 0.01  # of the nearest one's probability, for another to matter

# Processes
FIRST_CYCLES, USUAL_CYCLES, MOST_CYCLES = 200, 2000, 128_000  # the first only measures their length
TILT_SHARE = 1 / 6  # for one iteration, since several follow
ELITE_CYCLES = 100  # effective cycles; a tilt has dozens of cells to fit
MOST_TILTS = 300  # iterations; enough for 1e-300
TRIED_LEVELS = 24  # in an iteration; each takes a pass over the cycles' steps
CYCLE_ROUND = Allowance(4000, 4000, 1 / 3)  # the first; the share binds a quantile's survey
TIMED_SHARE = 1 / 4  # plain cycles beside an overflow's, for the mean time; they vary far less
ENOUGH_CYCLES = 200  # effective ones; with fewer, intervals cover too seldom
CYCLE_PATIENCE = 10**6  # cycles to spend on reaching that many
LONG_UNEVEN, EVEN_PROOF = 10**5, 16  # weights uneven so long must stay even so many times longer
MOST_DOMINANCE = 0.25  # one unit's share of a sum of squares; more, and the error is that unit's
UNBALANCED = (4.0, 5.0)  # errors from the equations, for one estimate and for several at once

# Trajectories. A process is cheap, and a simulator slow.
PATH_RARITY = 0.3  # a path that passes is short, so the least cost is at a higher share than RARITY
PILOT_PATHS = Allowance(1000, 80, 1 / 150)  # scouts at a level, and as many paths to it
FEWEST_SCOUTS, AMPLE_PATHS = (
    30,
    150,
)  # on a small budget; and whose survivors a stiff leg should have
PATH_EFFORT = Allowance(3 * 10**7, 2 * 10**6)  # steps for a stiff level, if there is no budget
FEWEST_PATHS, MOST_PATHS = 8, 2**21  # in a leg of one population
PATH_VARIANCE = (0.08, 1.0)  # of a population, and on a small budget; skew grows with it
RELATED_CLONES = 2  # times the variance that independent paths would give
PLAIN_PASSES, MOST_FOR_PLAIN = 0.5, 200_000  # in a stiff leg without wide draws; and its paths
UNEVEN_PATHS, MOST_ENLARGEMENTS = 0.6, 3  # a measured variance at which populations are enlarged
SETTLED_POPULATIONS = 8  # degrees of freedom; with fewer, one population makes the error
WIDE_STEPS = 0.1  # wide draws in a leg; each costs one path
EVEN_CLONES = 0.1  # of the clones are drawn without regard to weight
FAINT_PATH = 0.01  # of the usual weight; only a wide draw gives less
FIRST_ROULETTE = 8  # times a leg's usual steps; few paths of full weight are longer
SKIPPING = 0.5  # of the weight at a level; with more from single steps, cloning does little
ENDLESS = 1e-3  # the probability of a cut path at which the process is at fault, and not the level
INSPECTED_PATHS = 6  # for how a simulator's states can be cloned
TRACED_PATHS, TRACED_STEPS = 8, 8000  # for the result; fewer paths where they are long
CHECK_ERROR, CHECK_STEPS = 0.1, 2 * 10**7  # of the splitting that a tilt must agree with
TILT_STEPS = 2 * 10**7  # splitting that has fewer left is done before a tilt could be learned
TILTED_STEP = 3  # times the cost of a plain one, since its cycle is kept
AGREEMENT = 3.0  # errors between a tilt and splitting; a false alarm only costs time

# Gradients
FIRST_UNITS, ENOUGH_UNITS = Allowance(4000, 500), Allowance(150, 50)  # as for cycles and draws
GRADIENT_PILOT = Allowance(2048, 200)  # rows; enough to meet a jump in one of a few hundred
GRADIENT_POPULATION = Allowance(2000, 500, 1 / 40)  # the share leaves room for a first round
SAMPLE_EFFORT, CYCLE_EFFORT = 4000, 400  # blocks; bounds a run whose error may never fall
LEAST_EFFORT = 50_000  # evaluations; the same for a slow score
NEARLY_SURE = 1 - COMMON  # beyond it the complement is the rare side
PLAIN_CYCLES = Allowance(1000, 1000, 1 / 8)  # enough to see whether a tail is that near 1
FLOOR_MARGIN = 2.0  # log ratio of a last floor's probability to the event's, so the event can move
WIDE_STEP = 0.05  # of a parameter's scale; its bias stays below an error of 1%
STEPS = {"score-function": (1e-3, 3e-3), "differences": (WIDE_STEP, 0.25)}  # widest, and change
SMOOTH_STEP = (0.01, 0.03)  # for the others: noise does not grow as a step shrinks, rounding does
VAGUE_GRADIENT = 0.25  # an error at which a gradient cannot be told from 0
FEWEST_OUTLIERS = 16  # samples that share a variance, for an error that holds
MEAN_SHARE, LEAST_MEAN_SEARCH = 1 / 8, 300  # of a budget, to find where a mean comes from; or none
RARE_WEIGHT = 0.01  # a proposal's draws that weigh less stand for rare outcomes
PLAIN_KURTOSIS = 100  # below it, the first round of plain draws has enough outliers
NEGLIGIBLE_JUMP = 1e-3  # of the mean change; far below any error that is asked for
FEWEST_SIGHTINGS, UNEVEN_RATIOS = 20, 5.0  # of an outcome; errors of a mean that should be 0
RARE_OUTCOME, FORCED_SHARE = 0.01, 0.4  # a pilot meets likelier ones; the rest measures the others
KERNEL_BIAS = 0.01  # of the gradient; a smooth density leaves push-out with less
SUSPECT_BIAS = (1.5, 0.75)  # errors, to halve a bandwidth; and again, now that a kink is likely
CLEAR_BIAS = 4.0  # errors; halving is cheap, and a warning is not
MOST_HALVINGS = 5  # of a bandwidth; each doubles the variance
UNTIED = 0.98  # of the scores near a level; with fewer distinct ones there is no density
TRUSTED_UNITS = 0.6  # of enough effective ones, since reweighting always loses some
SURFACE_TRUST, SEARCH_TRUST = 0.002, 0.1  # of the effective sample; a search seeks out the noise

# Designs
SEARCH_SHARE = 0.75  # of a budget; the rest checks the limits
MEASURE_ERROR, PARAMETER_ERROR = 0.05, 0.0025  # by default, as the verb promises
FIRST_RADIUS, MOST_RADIUS = 0.5, 2.0  # of the box, in scales; models seldom hold further
RADIUS_GAINS = (0.5, 1.3)  # after a turn and at the box's side; it shrinks faster than it grows
REUSE_STEP, REUSE_CHANGE = 0.1, 1.5  # in scales and log odds, within which a reference serves
FAR_INSIDE = 15.0  # log odds within a limit, where a probability only has to show the way
FAR_INDEX = 1.0  # a change in a reliability index that no one sample reaches
MOST_MOVES = 80  # a search that has not settled by then goes in circles
INSET = 1e-3  # a law at the very end of its parameter's range may be degenerate
TOO_COARSE, ZOOM, MOST_ZOOMS = 30, 100, 6  # scales that are guessed; this spans twelve orders
OTHER_STARTS = (0.9, 0.1, 0.999, 0.001)  # within the bounds, where the middle fails for certain
COUNTERPART_STEPS = 15  # of SLSQP; each may score the whole sample again
SHORT_WAY = 0.3  # of the way to the models' optimum; a sample trusted less far is not searched
MISLED, RETREAT = 1.5, 0.3  # a miss in log odds that refutes a model; the share of its step to keep
NOISY_STEP = 0.05  # of a parameter's scale; noise in a first sample seldom moves an optimum further
FAR_STEP = 0.15  # however unsure an optimum is, beyond this a new centre pays more than samples
SECANT_ERROR = 0.2  # of a change in the gradient, since the curvature changes along a step
STALE = 1 / 3  # of a reference's first effective share; below it a new one pays
SWING = 1.5  # errors by which models are disturbed, so that a nearby limit is felt
REFUTED, SURPRISE = 4.0, 4.5  # errors; by chance, a check misses by these once in 15,000 or less
WARM_UP, AVERAGED = 10, 40  # steps of an epoch; the first forget its start
LONGEST_STEP = 0.25  # of a parameter's scale, as far as a reference still serves

# Optimisers
SIDE_BY_SIDE = 4  # restarts of splitting, which share a round because good populations are small
SEARCH_PATIENCE = 6  # idle iterations; a restart costs less than waiting longer
AGREEING, FRUITLESS, MOST_SEARCHES = 5, 20, 48  # restarts, after which another seldom does better
CONTINUOUS_ELITE, MIXED_ELITE = 0.5, 0.25  # the usual half for a normal; discrete parts need less
HOPELESS = 1e4  # times a restart's top score over its level; one further behind will not catch up
BLIND_BATCHES = 4  # each moves four times as long, which by then is a sweep of the inputs
MOST_RESTARTS, MOST_GROWN = 10, 4096  # each doubles the population, up to this
FEWEST_DISAGREEING = 8  # restarts; it takes a large population to see past many local optima
MOST_SWEEPS, POLISHING_SCALE = 5, 0.005  # a sweep lands in the right basin, so stay in it
ADAPTIVE_RANGE, ADAPTIVE_FAILURES = 20, 3  # the fully adaptive variant, as in the tutorial
AUDIT_SHARE, CANDIDATES = 0.1, 6  # of a noisy run's evaluations; more points would get too few each
FEWEST_EPISODES, MOST_EPISODES = 8, 128  # an action; few show a clear gain, and many a slight one
CLEAR_GAIN = 2.0  # errors; with less, a policy changes back and forth on noise
