//! Joins all that switches one command on, or off, into one goal.

use std::collections::BTreeMap;

use crate::demand::{Candidate, Demand, times};
use crate::extent::allowance;
use crate::pairs::Seen;

const MAX_DRIVERS: usize = 10;

impl Seen<'_> {
    fn total(&self, literal: usize) -> u64 {
        self.experience.flags[literal / 2].totals[literal % 2]
    }

    /// A goal about two literals as a command's literal and one that drives it. The driver is the rarer of the two.
    fn as_driven(&self, candidate: &Candidate) -> Option<(usize, usize)> {
        let Demand::Never { literals, .. } = &candidate.demand else { return None };
        let [one, other] = <[_; 2]>::try_from(&literals[..]).ok()?.map(|literal| self.number_of(literal));
        let mut pair = [one?, other?];
        pair.sort_by_key(|literal| self.total(*literal));
        self.experience.is_command(pair[1]).then_some((pair[1] ^ 1, pair[0]))
    }

    /// Whether a command's literal has been true only while a driver was: some that are never true together fill its time.
    fn is_filled(&self, command: usize, drivers: &[usize], tolerance: u64) -> bool {
        let mut apart = Vec::<usize>::new();
        for driver in drivers {
            let is_apart =
                |other: &usize| self.experience.longest_together(*driver, *other).is_none_or(|time| time <= 1_000_000);
            apart.extend(apart.iter().all(is_apart).then_some(*driver));
        }
        self.total(command).abs_diff(apart.iter().map(|driver| self.total(*driver)).sum()) <= tolerance
    }

    /// Replaces the goals about pairs that share a command's literal.
    pub(crate) fn join_drivers(&self, candidates: Vec<Candidate>) -> Vec<Candidate> {
        let (mut groups, mut others) = (BTreeMap::<usize, Vec<(usize, Candidate)>>::new(), Vec::new());
        for candidate in candidates {
            match self.as_driven(&candidate) {
                Some((command, driver)) => groups.entry(command).or_default().push((driver, candidate)),
                None => others.push(candidate),
            }
        }
        for (command, mut group) in groups {
            group.sort_by_key(|(driver, _)| std::cmp::Reverse(self.total(*driver)));
            others.extend(group.drain(group.len().min(MAX_DRIVERS)..).map(|(_, candidate)| candidate));
            let (drivers, parts): (Vec<usize>, Vec<Candidate>) = group.into_iter().unzip();
            let Some(literal) = self.literal(command).filter(|_| parts.len() > 1) else {
                others.extend(parts);
                continue;
            };
            let lasting =
                |part: &Candidate| if let Demand::Never { lasting, .. } = part.demand { lasting } else { None };
            let (longest, least) = (parts.iter().filter_map(lasting).max(), allowance(0, self.experience.slack));
            let is_exact = self.is_filled(command, &drivers, longest.unwrap_or(least) / 2);
            let tests = drivers.iter().map(|driver| self.entries(*driver)).sum();
            let fewest = drivers.iter().map(|driver| self.entries(*driver)).min().unwrap_or_default();
            let only = if is_exact { ", and at no other time" } else { "" };
            let evidence = format!(
                "Tested {}, each condition at least {}: it has been so with each{only}.",
                times(tests),
                times(fewest)
            );
            let (drivers, lasting) = (
                drivers.into_iter().filter_map(|driver| self.literal(driver)).collect(),
                longest.or(is_exact.then_some(least)),
            );
            others.push(Candidate::new(
                Demand::Driven { command: literal, drivers, is_exact, lasting },
                tests,
                vec![evidence],
            ));
        }
        others
    }
}
