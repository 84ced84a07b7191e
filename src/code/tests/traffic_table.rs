//! Holds the table in `docs/repair.md` to the planner.

use super::*;
use crate::code::Scheme;

const DOC: &str = include_str!("../../../docs/repair.md");
const HEADING: &str = "| data+parity | lost |";

/// The row for the dearest of all ways to lose `lost` nodes.
fn row(code: &Code, lost: usize) -> String {
    let data = code.data();
    let parity = code.parity();
    // Several lost nodes cost the same wherever they are, as the tests of every pattern show.
    let patterns = subsets(if lost == 1 { code.nodes() } else { lost }, lost);
    let plans = patterns
        .iter()
        .map(|lost| plan_for(code, lost, Strategy::Trace));
    let plan = plans
        .max_by_key(|plan| (traffic(plan), plan.helpers().len()))
        .unwrap();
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
        "| {data}+{parity} | {lost} | {scheme} | **{moved}** | {each} | {once} | {cut_set:.2} | {read} |"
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
        row(&Code::new(data, parity).unwrap(), lost)
    };
    let planned: Vec<_> = rows.iter().map(recompute).collect();
    assert!(
        rows == planned,
        "the rows should be:\n{}",
        planned.join("\n")
    );
}
