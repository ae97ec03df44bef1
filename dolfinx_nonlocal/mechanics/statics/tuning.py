"""The numbers that steer the quasi-static solvers. None of them belongs to the model."""

# Tolerances, relative to the state in the norm of the energy.
ELASTIC = 1e-10  # Near round-off, so that elastic states superpose.
TRACED = 1e-6  # Of those in a trace, which only lead to the next onset.
CONTACT = 1e-6  # Gaps are small differences of large coordinates.
STEP = {1: 3e-4, 2: 1e-3, 3: 2e-3}  # By dimension. It keeps a peak within a few tenths of 1%.
BEYOND_CRACK = 100.0  # A large body's energy counts as at most this multiple of its cracks'.
LAST_STEP = 1e-3, 1e-5, 1e-7  # In turn, for the state of solve(), which users take differences of.
ROUGH = 1e-5  # Between two rounds of brittle breaking, which only rank the bonds.
CUT = 0.1  # What such a round leaves of the forces that its broken bonds have set free.
ONSET = 1e-4  # Of the overstrain at which an elastic stretch ends.
WORST_FORCE = 0.04  # The largest residual, against the largest forces so far.
LEAST_FORCE = 0.01  # An unloaded body is solved as if it had this share of those forces.
ROUND_OFF = 1e-14  # Of stiffness times displacement: the noise in a sum over some hundred bonds.
LOOSE = 1e-13  # Of the nodes' own stiffness. A motion that meets less is taken as free.
DIFFERENCE = 1e-6  # Of the state: the step of a finite difference.

# Nodes creep on softened bonds, and bonds open and close, so that the last digits come slowly.
# After some iterations a tolerance doubles every so many more, up to tenfold or to the easiest.
FULL_TOLERANCE = 24
EASING = 12
EASIEST = 1e-4

# L-BFGS.
MEMORY = 30  # The steps that it keeps. A crack has about as many soft modes.
PROBES = 8  # The most lengths that a line search tries.
WOLFE = 0.8  # The share of the slope that may be left at the end of a line search.

# Limits on the work, beyond which a solver gives up.
ELASTIC_ITERATIONS = 2000
STEP_ITERATIONS = 200  # A shorter step is cheaper than more.
ATTEMPTS = 8  # Of a step, each at most half as long as the last.
DRIVEN_ATTEMPTS = 2  # Those of them that may prescribe the factor.
SETBACKS = 16  # The failed attempts and elastic stretches without progress that lead to a jump.
CRAWLING = 800  # Likewise the iterations of all steps that together change less than one should.
JUMPS = 8  # Those without progress, each twice as long as the last.
PROGRESS = 1e-4  # Of the stored energy: the least dissipation that counts as progress.
RESTARTS = 12  # Of a jump, each with a new preconditioner.
ROUNDS = 30  # Of a solve with obstacles, each with a new set of touching points.
SEARCHES = 200  # The elastic solves on the way to the next onset.

# The search for the next onset.
WIDENING = 1e3  # How far beyond its last state the secant is trusted.
CONTACT_GROWTH = 0.1  # Of the factor: the longest step once an obstacle has gone many cells.
FARTHEST = 1e6  # It ends at this multiple of the onset's strain times the body's size.
FARTHEST_CONTACT = 10.0  # With obstacles, at this multiple of the body's size.

# The steps of softening bonds. A step is taken if it changes no more than twice these.
MOVE = 0.15  # Of the displacement.
RUN = 0.4  # Of the cracks' energy, if the factor is prescribed.
ADVANCE = 2.0  # Of a crack, in horizons.
DROP = 0.06  # Of the force, as a share of its peak.
OVERSHOOT = 0.005  # The same just after the peak, so that the peak is met.
FALLING_STEPS = 4  # The fewest between the peak and the force at which a trace ends.
GAP = 0.7  # A shorter step that still changes this share of what the longer did is taken.
FIRST_GROWTH = 0.002  # Of the prescribed stretch, since a peak may follow the onset at once.
GROWTH = 1e-4, 0.5  # Its least and its most.
PACE = 0.6  # The factor is prescribed while it grows by this share of the displacement's growth.
NOISE = 0.01  # In a step that moves less, the tolerance blurs how the factor has changed.
JUMP = 0.01  # Of the displacement, where the curve cannot be followed.
RUNAWAY_MOVE = 50.0  # Loads that do so many times their work so far in a jump meet nothing.
STAGE = 0.25  # Of the displacement: the stages in which a jump is taken again if it has strayed.
STRAY_BONDS = 0.1  # The share of the tracked bonds that may be idle, before they are dropped.
COLLAPSE = 0.05  # solve() finds no equilibrium once the load has fallen to this share of its peak.

# The nudge off an unstable state.
NUDGE_RADIUS = 1 / 3  # In horizons: one cell, which is the narrowest that a crack can be.
NUDGE = 0.5  # Of the strain there.
NUDGE_STEPS = 5.0  # The most that it adds to the stretch of the yielding bonds, in steps,
NUDGE_SHARE = 0.1  # and as a share of that stretch.

# Brittle bonds. Breaking all that are overstretched would take a region where one crack should run.
BREAKING = 0.8  # A round breaks the bonds beyond this share of the largest strain.
RUNAWAY = 4.0  # Once that strain has grown by this factor, the share falls,
LEAST_BREAKING = 0.3  # but not below this.
TRACED_BREAKING = 0.85  # The share in a trace, where the load is lowered as the crack grows.
OVERLAP = 0.02  # Of the critical stretch, the closing of a crack from which it bears pressure.
SAWTOOTH = 0.05  # The change in compliance between two states of a trace.
APART = 1e-3  # The body has come apart if the next bond needs the highest factor over this.

# The preconditioner is made anew once more iterations are wasted than that costs.
PATIENCE = {1: 0, 2: 10, 3: 20}  # By dimension.
USUAL_ITERATIONS = 8  # Those of a step with a fresh one.
ITERATIONS_A_DIGIT = 4  # Those of conjugate gradients with a fresh one.

# The ends of a trace.
LOOKS = 8  # Its stresses are compared with the strength once in so many changes of the bonds.
EDGE_DAMAGE = 0.25  # In a cell at the zone's edge. Beside an open crack it is nearly a half.
UNBROKEN = 30.0  # The root mean square of the strain over the onset. Concrete crushes at 10.
