"""The numbers that steer the search for a failure load. They change its cost, not its limit."""

OF_THICKNESS = {2: 1 / 6, 3: 1 / 4}  # The first δ over the part's thickness, by dimension.
OF_LENGTH = 0.25  # The first δ is at most this share of E G/σ². From 0.5 to 0.9 it is refused.
LONGEST = {2: 0.55, 3: 0.8}  # An edge in the zone, over δ. The cells are then about δ/3.
GROWTH = {2: 0.35, 3: 0.6}  # Of the edges, with the distance from the zone.
GENTLER = 0.7  # That goes with this power of δ, so that the classical cells' error falls too.
FIRST_REACH = {2: 5.0, 3: 3.0}  # Of the zone around a crack's start, in horizons.
REACH = {2: 2.5, 3: 1.5}  # The same around the last level's crack.
WIDENING = 1.6  # Of that reach, each time that the crack has run out of zone.

LEAST_FACTOR = 1e-15  # The search for the onset starts from it.
LEAST_TENSION = 0.02  # Of the largest compression. Below it a part is crushed first.
BEYOND_ONSET = 2.0  # About the failure load over that of the onset.
WIDEST_SPARED = 1 / 3  # Over the thickness, the radius in which a point force starts no crack.
UNBREAKABLE = 0.5  # The share of that radius that no crack from elsewhere enters.
RESOLVED = 1.5  # In first horizons, the cells that show how critical a notch is.
RIVAL = 0.9  # Of the highest tension, the least at another place that gets a zone from the start.
RIVALS = 4  # The most such places.
FRONT = 0.5  # The least such share along a notch in 3D.
SHARP = 0.2  # A cell is at a notch if its tension differs by this share from that around it.
DOUBTFUL = 1.05  # Of the highest tension, what a coarse cell may hide without being refined.
DOUBTS = 8  # So many more such places are refined in each round.

FAR_ABOVE = 10.0  # Of the tensile strength, the compression that needs a compressive strength.
AVERAGED = 0.25  # Of E G over both strengths, the radius over which a compression is averaged.
MOST_AVERAGED = 0.05  # Of the thickness, the largest such radius.
NEVER_BEYOND = 4.0  # Of the onset's factor, up to which the mesh is refined for crushing.
SECANTS = 40  # The most steps in the search for the factor that crushes.

REINFORCED = 1.5  # The ratio of two strengths from which a part may bear more after it cracks.
SPENT = 0.1  # Of its peak, the force down to which such a part is followed.

BESIDE = 4.0  # In first horizons, how far a crack relieves the stress beside it.
CRACKED = 0.1  # The damage that counts.
FAR_BEYOND = 1.5  # Of the strength, the tension that widens the zone even beside a crack.
SCATTER = 0.025  # Of the load, about how much it depends on the cells' shapes at any δ.
THIN_LAYER = 0.05  # Likewise, how much a strong layer loses since it starts to soften unevenly.
COMPRESSED = 0.035  # And how much goes for each multiple of σ that presses along a crack's front.
LOCKING = 0.2  # And the scatter in a material that can hardly change its volume,
LOCKED = 0.45  # which is from this Poisson's ratio on, unless the stress is plane.
STABLE = 4.0  # Over E G/σ², how far a given crack is followed while the load rises,
RISING = 0.05  # if that is by this share or more as the cracks' energy doubles.
LEVELS = 7  # The most horizons.
RUNS = 12  # The most zones for one of them.
CELLS = {2: 600_000, 3: 900_000}  # The default limit on the work.
