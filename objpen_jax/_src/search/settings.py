"""The constants of the global search."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """One set for all problems. Lengths are shares of the box, and f and the rows have size 1."""

    # The population.
    members: int = 32
    """Enough to fill a CPU's vectors, and few enough that each gets many generations."""
    work: float = 1.6e6
    """At an effort of 1: generations, times turns in a stage, times the numbers in a turn."""
    overhead: int = 40
    """A turn costs as much as this many more variables or rows."""
    least_generations: int = 40
    """At an effort of 1, however large the problem is."""
    window: float = 2.0
    """A variable without a bound is drawn within this many times max(1, |x0|) of x0."""
    margin: float = 1e-7
    """Members keep this far from the bounds, on which a gradient may be infinite."""
    same_value: float = 1e-5
    """Values that agree to this share of their size count as one."""
    replaced: int = 4
    """In each generation, this many of the worst members become copies of better ones."""
    leaders: int = 8
    """Those are among this many of the best."""
    least_patience: int = 4
    """The population starts afresh after this many generations without a gain, or more."""
    patience_per_variable: float = 3.0
    """More variables need more moves before all have been tried."""
    most_pair_patience: int = 80
    """With a constraint, a gain may need the right pair to move: n² generations, up to this."""
    confirmations: float = 2.0
    """At an effort of 1, the search ends once more populations than this have agreed."""
    easy_share: float = 0.25
    """A population of which this share finds the best value at once counts for this much."""

    # The moves.
    least_shake: float = 0.02
    """Below this a member would only fall back into its own minimum."""
    most_shake: float = 0.25
    """Above this it would be as good as new."""
    further_variables: float = 2.0
    """A move of a few variables takes one, and on average up to this many more."""
    longest_block: int = 3
    """Points in the plane and in space are the commonest blocks of variables."""
    least_share: float = 0.3
    """This share of the moves is drawn evenly, and the rest by their recent success."""
    forgetting: float = 0.95
    """Per generation, in that success: about twenty generations count."""

    # Descending G.
    stages: int = 4
    """Values of ε in one descent. The shifts are renewed between them."""
    least_turns: int = 12
    """Evaluations of G at each: half the number of variables, but at least this."""
    most_turns: int = 30
    """And at most this, after which a rough ranking gains little."""
    confined_share: float = 0.5
    """In this share of descents, the first stage moves only what was varied, and one more."""
    widest_eps: float = 0.2
    """Each descent starts at an ε of its own up to this, where bodies pass through each other."""
    final_eps: float = 2e-3
    """Narrow enough to rank nearby minima, and wide enough for L-BFGS."""
    pairs: int = 5
    """L-BFGS's memory. More costs more in each turn than it saves in turns."""
    longest_move: float = 0.2
    """In one turn, so that a descent stays in its basin."""
    backtrack: float = 3.0
    """The factor by which a turn's step shrinks after a rise, and grows back after a fall."""
    first_slope: float = 0.05
    """The least p' that an inequality inherits, so that a new contact is felt early."""
    pessimism: float = 0.1
    """The share of Σ|λ·c| that is added to an estimate, so that a rough one is not preferred."""

    # The level.
    first_depth: float = 1.0
    """Of M below b, while there is no lower end."""
    least_depth: float = 0.1
    """Any nearer, and G would not be exact for members that are a little worse than the best."""
    aimed_slope: float = 0.3
    """f is scaled so that the busiest row at the best point has this p'."""
    least_scale: float = 0.05
    """A function's size stays above this share of its size at random points."""
    level_growth: float = 8.0
    """Level j lasts 1 + (j/this)² generations, so that the history holds a long search."""

    # The local solves.
    local_work: float = 1e6
    """Per generation, in units of n²(n + m). A small problem gets many solves, a large one few."""
    least_solves: int = 2
    """One finishes the best child, and one starts from a child that has not descended G."""
    local_steps: int = 100
    """A local solve that needs more is rarely worth them."""
    optima: int = 32
    """How many are kept."""
    separation: float = 1e-3
    """Optima are distinct if some variable differs by this much."""

    def turns(self, variables: int) -> int:
        return min(max(variables // 2, self.least_turns), self.most_turns)

    def patience(self, variables: int) -> float:
        pairs = min(variables**2, self.most_pair_patience)
        return max(self.least_patience, self.patience_per_variable * variables, pairs)

    def generations(self, variables: int, rows: int) -> float:
        """At an effort of 1. A cheap problem gets more."""
        cost = self.turns(variables) * (variables + rows + self.overhead)
        return max(self.work / cost, self.least_generations)


SETTINGS = Settings()
