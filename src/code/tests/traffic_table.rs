//! Holds the table in `docs/repair.md` to the planner.

use super::*;
use crate::code::Scheme;

const DOC: &str = include_str!("../../../docs/repair.md");
const HEADING: &str = "| data+parity | lost |";

/// The row for the dearest of all ways to lose `lost` nodes.
fn row(code: &Code, lost: usize) -> String {
    let data = code.data();
    let parity = code.parity();
    // Otherwise no collector scheme applies, and every loss costs the same.
    let may_differ = lost <= 2 || (lost == 3 && code.nodes() <= 16);
    let patterns = subsets(if may_differ { code.nodes() } else { lost }, lost);
    let dearest = |strategy| {
        let plans = patterns.iter().map(|lost| plan_for(code, lost, strategy));
        (plans.max_by_key(|plan| (traffic(plan), plan.helpers().len()))).unwrap()
    };
    let plan = dearest(Strategy::Trace);
    let cheapest = traffic(&dearest(Strategy::Cheapest)) as f64 / 8.0;
    let scheme = match plan.scheme() {
        Scheme::Decode => "decode",
        Scheme::Trace if plan.method().contains("searched") => "searched",
        Scheme::Trace => "paper",
    };
    let moved = traffic(&plan) as f64 / 8.0;
    let each = data * lost;
    let once = data + lost - 1;
    let cut_set = (lost * (code.nodes() - 1)) as f64 / parity as f64;
    let read = plan.helpers().len();
    format!(
        "| {data}+{parity} | {lost} | {scheme} | {moved} | {cheapest} | {once} | {each} | {cut_set:.2} | {read} |"
    )
}

#[test]
fn the_documented_traffic_is_what_the_planner_gives() {
    let table = DOC
        .lines()
        .skip_while(|line| !line.starts_with(HEADING))
        .skip(2);
    let rows: Vec<_> = table.take_while(|line| line.starts_with('|')).collect();
    assert!(!rows.is_empty(), "the table is gone");
    let recompute = |line: &&str| {
        let mut numbers = line
            .split(['|', '+'])
            .skip(1)
            .map(|cell| cell.trim().parse().unwrap());
        let [data, parity, lost] = [(); 3].map(|()| numbers.next().unwrap());
        row(&Code::best(data, parity).unwrap(), lost)
    };
    let planned: Vec<_> = rows.iter().map(recompute).collect();
    assert!(
        rows == planned,
        "the rows should be:\n{}",
        planned.join("\n")
    );
}
