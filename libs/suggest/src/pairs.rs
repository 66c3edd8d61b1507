//! What the recordings say about two Booleans at a time: exclusions, permissives, and that one follows the other.

use waterbear_model::Port;
use waterbear_plant::Plant;

use crate::demand::{Candidate, Demand, Literal, condition, shown, times};
use crate::experience::{Experience, data_port};
use crate::extent::{FEWEST, allowance};

/// Of all that chance alone would let pass in one recording, about one in e to this power is to be suggested.
const CAUTION: f64 = 4.0;
/// What is true for less than this share of the time is rare.
const RARE: f64 = 0.25;
/// A permissive is made of at most so many conditions.
const MAX_NEEDS: usize = 2;

/// An experience, with the ports that its flags have in a plant.
pub(crate) struct Seen<'a> {
    pub(crate) experience: &'a Experience,
    pub(crate) plant: &'a Plant,
    pub(crate) ports: Vec<Option<Port>>,
    /// For each flag, the earlier one whose value it always has, or the opposite of it.
    pub(crate) leaders: Vec<Option<usize>>,
    /// Chance passes a test with a probability of e to the minus this.
    threshold: f64,
}

impl<'a> Seen<'a> {
    pub(crate) fn new(experience: &'a Experience, plant: &'a Plant) -> Seen<'a> {
        let ports = Vec::from_iter(experience.flags.iter().map(|flag| data_port(plant, &flag.name)));
        let mut seen = Seen { experience, plant, leaders: vec![None; ports.len()], ports, threshold: 0.0 };
        let active = seen.active().count().max(2) as f64;
        seen.threshold = (2.0 * active * (active - 1.0)).ln() + CAUTION;
        for flag in Vec::from_iter(seen.active()) {
            let is_leader = |other: &usize| {
                *other < flag
                    && seen.leaders[*other].is_none()
                    && seen.following(flag, *other).is_some_and(|(_, lag)| lag <= experience.slack)
            };
            let leader = seen.active().find(is_leader);
            seen.leaders[flag] = leader;
        }
        seen
    }

    pub(crate) fn entries(&self, literal: usize) -> u64 {
        self.experience.marks[literal].count
    }

    /// The flags that have both risen and fallen.
    fn active(&self) -> impl Iterator<Item = usize> {
        (0..self.ports.len())
            .filter(|flag| self.ports[*flag].is_some() && self.entries(2 * flag).min(self.entries(2 * flag + 1)) > 0)
    }

    /// Those that no other stands for.
    pub(crate) fn distinct(&self) -> impl Iterator<Item = usize> {
        self.active().filter(|flag| self.leaders[*flag].is_none())
    }

    pub(crate) fn literal(&self, literal: usize) -> Option<Literal> {
        Some((self.ports[literal / 2]?, literal % 2 == 1))
    }

    pub(crate) fn number_of(&self, (port, value): Literal) -> Option<usize> {
        Some(2 * self.ports.iter().position(|other| *other == Some(port))? + usize::from(value))
    }

    /// How often two literals would have become true together, had they nothing to do with each other.
    fn expected_meetings(&self, one: usize, other: usize) -> f64 {
        self.entries(one) as f64 * self.experience.share(other)
            + self.entries(other) as f64 * self.experience.share(one)
    }

    /// For how long at most two literals have been true together, if that is at most a tenth of how long each usually is.
    fn brief_overlap(&self, one: usize, other: usize) -> Option<u64> {
        let usual =
            |literal: usize| self.experience.flags[literal / 2].totals[literal % 2] / self.entries(literal).max(1);
        Some(self.experience.longest_together(one, other).unwrap_or(0))
            .filter(|longest| *longest <= usual(one).min(usual(other)) / 10)
    }

    /// The literal of `leader` whose value a flag has but for a moment after each change, and the longest such moment.
    fn following(&self, flag: usize, leader: usize) -> Option<(usize, u64)> {
        let follows = |literal: usize| {
            // The two can swap their values at one instant, and so go on differing.
            let lag = self.brief_overlap(2 * flag + 1, literal ^ 1)? + self.brief_overlap(2 * flag, literal)?;
            let meetings =
                self.expected_meetings(2 * flag + 1, literal ^ 1) + self.expected_meetings(2 * flag, literal);
            (meetings >= self.threshold).then_some((literal, lag))
        };
        follows(2 * leader + 1).or_else(|| follows(2 * leader))
    }

    /// How often two literals have been kept apart, if it is unlikely that chance has done so.
    fn separations(&self, one: usize, other: usize) -> Option<u64> {
        let is_tested =
            self.entries(one).min(self.entries(other)) >= 3 && self.expected_meetings(one, other) >= self.threshold;
        // Two things that are rare may be apart only because one person does one after the other.
        let are_rare =
            self.experience.share(one).max(self.experience.share(other)) < RARE && !self.alternate(one, other);
        (is_tested && !are_rare).then(|| self.entries(one) + self.entries(other))
    }

    /// Whether two literals are never true together for longer than a moment, beyond chance.
    pub(crate) fn are_apart(&self, one: usize, other: usize) -> bool {
        one / 2 != other / 2 && self.brief_overlap(one, other).is_some() && self.separations(one, other).is_some()
    }

    /// The time that two commands have left between them, less a margin.
    pub(crate) fn gap(&self, one: Port, other: Port) -> Option<(u64, u64)> {
        let [one, other] = [self.number_of((one, true))? / 2, self.number_of((other, true))? / 2];
        let extents =
            [(one, other), (other, one)].map(|(rising, fallen)| self.experience.gaps.get(rising)?.get(fallen));
        let limit = |at: usize| Some((extents[at]?.lower_limit(self.experience.slack)?, extents[at]?.least));
        Some(limit(0)?.min(limit(1)?))
    }

    fn follower(&self, flag: usize, other: usize) -> Option<Candidate> {
        let (literal, lag) = self.following(flag, other)?;
        let (port, leader, tests) =
            (self.ports[flag]?, self.literal(literal)?, self.entries(literal) + self.entries(literal ^ 1));
        let demand = Demand::Follows { port, leader, lasting: allowance(lag, self.experience.slack) };
        Some(Candidate::new(
            demand,
            tests,
            vec![format!("Tested {}: the two have differed for at most {}.", times(tests), shown(lag))],
        ))
    }

    fn separation(&self, one: usize, other: usize) -> Option<Candidate> {
        let (tests, literals) = (self.separations(one, other)?, vec![self.literal(one)?, self.literal(other)?]);
        let Some(longest) = self.experience.longest_together(one, other) else {
            let demand = match literals[..] {
                [(a, true), (b, true)] if self.experience.is_command(other) => {
                    Demand::Exclusive { members: vec![a, b], gap: None }
                }
                _ => Demand::Never { literals, lasting: None },
            };
            return Some(Candidate::new(
                demand,
                tests,
                vec![format!("Tested {}: it has never been so.", times(tests))],
            ));
        };
        let lasting = Some(allowance(self.brief_overlap(one, other)?, self.experience.slack));
        let evidence = format!("Tested {}: it has been so for at most {}.", times(tests), shown(longest));
        Some(Candidate::new(Demand::Never { literals, lasting }, tests, vec![evidence]))
    }

    /// The goals about two flags, of which one at least is a command.
    pub(crate) fn pairs(&self) -> Vec<Candidate> {
        let mut found = Vec::new();
        for flag in self.active() {
            let commands = self.distinct().filter(|other| *other < flag && self.experience.flags[*other].is_command);
            for other in commands.filter(|other| self.leaders[flag].is_none_or(|leader| leader == *other)) {
                // The command is the one that follows.
                let follower = if self.experience.flags[flag].is_command {
                    self.follower(flag, other)
                } else {
                    self.follower(other, flag)
                };
                let values = [(1, 1), (1, 0), (0, 1), (0, 0)].into_iter().filter(|_| follower.is_none());
                found.extend(Vec::from_iter(values.filter_map(|(a, b)| self.separation(2 * other + a, 2 * flag + b))));
                found.extend(follower);
            }
        }
        found
    }

    /// What has been true at each start of a command, the rarest first. It does not have to last.
    pub(crate) fn needs(&self, flag: usize) -> (Vec<Literal>, Option<String>) {
        let (experience, rises) = (self.experience, self.entries(2 * flag + 1));
        let is_needed = |literal: &usize| {
            literal / 2 != flag
                && rises >= FEWEST.into()
                && experience.flags[flag].at_rises.has(*literal)
                && -(rises as f64) * experience.share(*literal).ln() >= self.threshold
                && experience.share(*literal) <= 1.0 - RARE
                && !self.are_apart(2 * flag + 1, literal ^ 1)
        };
        let mut needed = Vec::from_iter(self.distinct().flat_map(|other| [2 * other + 1, 2 * other]).filter(is_needed));
        needed.sort_by(|a, b| experience.share(*a).total_cmp(&experience.share(*b)));
        let mut kept = Vec::<usize>::new();
        for literal in needed {
            let is_implied = kept.iter().any(|stronger| experience.longest_together(*stronger, literal ^ 1).is_none());
            kept.extend((!is_implied && kept.len() < MAX_NEEDS).then_some(literal));
        }
        let share = |literal: &usize| {
            Some(format!(
                "{} only {:.0} % of the time",
                condition(self.plant, self.literal(*literal)?),
                100.0 * experience.share(*literal)
            ))
        };
        let shares = Vec::from_iter(kept.iter().filter_map(share)).join(", and ");
        let evidence = (!kept.is_empty()).then(|| format!("What it needs was true at each start, and {shares}."));
        (kept.into_iter().filter_map(|literal| self.literal(literal)).collect(), evidence)
    }
}
