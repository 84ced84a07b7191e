//! The setting `snapshots`: when one is due, and which to keep.
//!
//! A rule divides time into periods, and keeps the last snapshot of each of the latest few periods that
//! have any. "Latest" goes by the order of taking, and nothing goes by age. So a clock that jumps costs
//! each rule one snapshot, however far it jumps and in whichever direction.

use std::collections::BTreeSet;
use std::str::FromStr;

const MINUTE: i64 = 60;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;
const NAMED_PERIODS: [(&str, i64); 6] = [
    ("minutely", MINUTE),
    ("hourly", HOUR),
    ("daily", DAY),
    ("weekly", 7 * DAY),
    ("monthly", 30 * DAY),
    ("yearly", 365 * DAY),
];

/// Times are in seconds since 1970. Without any rule, it is off.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Schedule(Vec<Rule>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Rule {
    count: usize,
    seconds: i64,
}

impl Rule {
    /// Reads "24 hourly", or "4 every 15min".
    fn parse(text: &str) -> Option<Self> {
        let (count, period) = text.trim().split_once(char::is_whitespace)?;
        let period = period.trim();
        let mut named = NAMED_PERIODS.iter();
        let seconds = match named.find(|(name, _)| name.eq_ignore_ascii_case(period)) {
            Some((_, seconds)) => *seconds,
            None => {
                let (every, time) = period.split_once(char::is_whitespace)?;
                let time = super::settings::parse_interval(time.trim()).flatten();
                let time = time.filter(|_| every.eq_ignore_ascii_case("every"))?;
                time.as_secs().try_into().ok()?
            }
        };
        let count = count.parse().ok().filter(|count| *count > 0)?;
        Some(Self { count, seconds })
    }

    fn period_of(self, time: i64) -> i64 {
        time.div_euclid(self.seconds)
    }
}

impl FromStr for Schedule {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        if text.eq_ignore_ascii_case("off") {
            return Ok(Self::default());
        }
        // A comma would end a mount option.
        let rules = text.split([',', '+']).map(Rule::parse);
        rules.collect::<Option<_>>().map(Self).ok_or(())
    }
}

impl Schedule {
    pub fn is_off(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether two times are in different periods of any rule.
    pub fn tells_apart(&self, one: i64, other: i64) -> bool {
        let mut rules = self.0.iter();
        rules.any(|rule| rule.period_of(one) != rule.period_of(other))
    }

    /// Of the snapshots that were taken at these `times`, in this order, those that no rule keeps.
    pub fn unwanted(&self, times: &[i64]) -> Vec<usize> {
        let mut kept = BTreeSet::new();
        for rule in &self.0 {
            let mut periods = BTreeSet::new();
            let latest_first = (0..times.len()).rev();
            let lasts = latest_first.filter(|at| periods.insert(rule.period_of(times[*at])));
            kept.extend(lasts.take(rule.count));
        }
        (0..times.len()).filter(|at| !kept.contains(at)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: i64 = 20_000 * DAY;

    /// What is left after a check at each of `clock`, with changes all the while.
    fn kept_after(schedule: &str, clock: impl IntoIterator<Item = i64>) -> Vec<i64> {
        let schedule: Schedule = schedule.parse().unwrap();
        let mut times: Vec<i64> = Vec::new();
        for now in clock {
            if times
                .last()
                .is_none_or(|last| schedule.tells_apart(*last, now))
            {
                times.push(now);
            }
            for at in schedule.unwanted(&times).into_iter().rev() {
                times.remove(at);
            }
        }
        times
    }

    fn hours(count: i64) -> impl Iterator<Item = i64> + Clone {
        (0..count).map(|hour| START + hour * HOUR)
    }

    #[test]
    fn each_rule_keeps_the_last_of_its_latest_periods() {
        let kept = kept_after("3 hourly, 3 daily", hours(5 * 24 + 2));
        let in_hours: Vec<_> = kept.iter().map(|time| (time - START) / HOUR).collect();
        assert_eq!(in_hours, [95, 119, 120, 121]);
    }

    #[test]
    fn a_clock_that_jumps_or_flaps_costs_each_rule_one_snapshot() {
        let schedule = "24 hourly, 7 daily, 4 weekly";
        let right = hours(40 * 24 + 12);
        let before = kept_after(schedule, right.clone());
        let now = *before.last().unwrap();
        for wrong in [0, -5, now + 100 * 365 * DAY, i64::MAX] {
            let flapping = [wrong, now].repeat(50);
            let after = kept_after(schedule, right.clone().chain(flapping));
            let lost = before.iter().filter(|time| !after.contains(time));
            assert!(lost.count() <= 3, "{wrong}: {after:?}");
            assert_eq!(after.last(), Some(&now));
        }
    }

    #[test]
    fn what_is_no_schedule_is_refused() {
        assert_eq!(
            "4 Every 15min + 1 DAILY"
                .parse::<Schedule>()
                .unwrap()
                .0
                .len(),
            2
        );
        for text in [
            "",
            "hourly",
            "0 hourly",
            "-1 daily",
            "2 often",
            "2 every",
            "2 every 0s",
            "2 every never",
            "1 daily,",
        ] {
            assert_eq!(text.parse::<Schedule>(), Err(()), "{text}");
        }
    }
}
