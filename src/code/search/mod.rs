//! Writes the table of [collector schemes](super::planner::collector). `scripts/search-schemes.sh` runs it.
//!
//! It counts moves rather than seconds, so it gives the same table on every machine.

mod anneal;

use std::collections::BTreeSet;
use std::fmt::Write;

use super::planner::collector::{Problem, Scheme};
use super::reed_solomon::ReedSolomon;
use super::{Code, CodeSpec, Repertoire, Strategy};
use anneal::Annealer;

/// The codes that GF(16) has the points for, and that GF(4) has not.
const SMALL: std::ops::RangeInclusive<usize> = 5..=16;
/// Over GF(256), one lost node is searched for up to these.
const MAX_NODES_OVER_BYTES: usize = 20;
const MAX_PARITY_OVER_BYTES: usize = 4;
const MOVES_PER_BIT_CUBED: usize = 40;
const MOVES: std::ops::RangeInclusive<usize> = 5_000..=150_000;

/// The table, as text.
pub fn search_collectors() -> String {
    let small =
        || geometries(*SMALL.end()).filter(|(data, parity)| SMALL.contains(&(data + parity)));
    let smallest: Vec<_> = small().map(|(k, r)| CodeSpec::smallest(k, r)).collect();
    let (mut schemes, (more, preferred)) = std::thread::scope(|scope| {
        let over_bytes = scope.spawn(search_over_bytes);
        let schemes = [2, 3].map(|lost| Cover::search(&build(&smallest), lost).needed(|_| true));
        (
            schemes.concat(),
            over_bytes.join().expect("it does not panic"),
        )
    });
    schemes.extend(more);

    let mut table =
        "# Written by scripts/search-schemes.sh. collector.rs describes the format.\nGF(256):"
            .to_owned();
    for CodeSpec { data, parity, .. } in preferred {
        let _ = write!(table, " {data}+{parity}");
    }
    schemes
        .iter()
        .fold(table + "\n", |table, it| table + &it.to_line() + "\n")
}

/// Those with two or more of both kinds of node. The widest come first, since their schemes fit the others.
fn geometries(max_nodes: usize) -> impl Iterator<Item = (usize, usize)> {
    let of_parity = move |parity| {
        (2..=max_nodes - parity)
            .rev()
            .map(move |data| (data, parity))
    };
    (2..=max_nodes - 2).flat_map(of_parity)
}

fn build(specs: &[CodeSpec]) -> Vec<ReedSolomon> {
    let build = |spec: &CodeSpec| spec.build().expect("it is one of ours");
    specs.iter().map(build).collect()
}

/// Returns the schemes, and the small codes that they make cheaper to repair than over GF(16).
fn search_over_bytes() -> (Vec<Scheme>, Vec<CodeSpec>) {
    let is_candidate = |&(data, parity): &(usize, usize)| {
        // Over GF(256), the paper's protocol for several nodes would take 16 parity nodes.
        let is_papers = |lost| traffic(data, parity, &Vec::from_iter(0..lost)).1;
        parity <= MAX_PARITY_OVER_BYTES
            && data + parity >= *SMALL.start()
            && !(2..=parity.min(3)).any(is_papers)
    };
    let candidates = geometries(MAX_NODES_OVER_BYTES).filter(is_candidate);
    let specs: Vec<_> = candidates
        .map(|(k, r)| CodeSpec::over_bytes(k, r))
        .collect();
    let codes = build(&specs);
    let cover = Cover::search(&codes, 1);

    let is_small = |code: &ReedSolomon| SMALL.contains(&code.points.len());
    let gains = |code: &ReedSolomon| {
        let nodes = 0..code.points.len();
        let parity = nodes.len() - code.data;
        let before = nodes.clone().map(|it| traffic(code.data, parity, &[it]).0);
        let after = nodes.map(|it| cost(&problem(code, &[it]), cover.schemes.iter()));
        after.max() < before.max()
    };
    let mut preferred = specs.clone();
    preferred.retain(|spec| spec.build().is_ok_and(|it| is_small(&it) && gains(&it)));
    let chosen = build(&preferred);
    let mut schemes = cover.needed(|code| !is_small(code) || gains(code));
    for lost in [2, 3] {
        schemes.extend(Cover::search(&chosen, lost).needed(|_| true));
    }
    (schemes, preferred)
}

/// The bits that a byte takes without this table, and whether that is by trace repair.
fn traffic(data: usize, parity: usize, lost: &[usize]) -> (usize, bool) {
    let code = Code::from_spec(&CodeSpec::smallest(data, parity)).expect("it is one of ours");
    let all = Vec::from_iter(0..code.nodes());
    let plan = code.plan_from(Repertoire::OfProtocol1, lost, &all, Strategy::Trace);
    let plan = plan.expect("enough nodes are left");
    (plan.bits(), plan.scheme() == super::Scheme::Trace)
}

fn problem<'a>(code: &'a ReedSolomon, lost: &[usize]) -> Problem<'a> {
    let helpers = (0..code.points.len()).filter(|node| !lost.contains(node));
    Problem::new(code, lost, &Vec::from_iter(helpers))
}

/// The bits that helpers send with the best of `schemes`, or else to decode.
fn cost<'s>(problem: &Problem<'_>, schemes: impl Iterator<Item = &'s Scheme>) -> usize {
    let decode = problem.code.data * problem.code.field.degree();
    let costs = schemes.filter_map(|scheme| Some(problem.cost(scheme)?.0));
    costs.fold(decode, usize::min)
}

/// Every way to lose `lost` of `nodes`.
fn losses(nodes: usize, lost: usize) -> impl Iterator<Item = Vec<usize>> {
    let sets = (0u32..1 << nodes).filter(move |set| set.count_ones() as usize == lost);
    sets.map(move |set| (0..nodes).filter(|node| set >> node & 1 == 1).collect())
}

/// Schemes for every way in which some codes can lose so many nodes.
struct Cover<'a> {
    /// One of each class that placing makes the same.
    problems: Vec<Problem<'a>>,
    schemes: Vec<Scheme>,
}

impl<'a> Cover<'a> {
    fn search(codes: &'a [ReedSolomon], lost: usize) -> Self {
        let mut cover = Self {
            problems: Vec::new(),
            schemes: Vec::new(),
        };
        for code in codes.iter().filter(|it| it.points.len() - it.data > lost) {
            let mut classes = BTreeSet::new();
            for problem in losses(code.points.len(), lost).map(|lost| problem(code, &lost)) {
                let placed = problem.placements.iter();
                let class = placed
                    .map(|it| BTreeSet::from_iter(it.indexes.clone()))
                    .min();
                if classes.insert(class) {
                    cover.add(problem);
                }
            }
        }
        cover
    }

    fn add(&mut self, problem: Problem<'a>) {
        let ReedSolomon {
            field,
            points,
            data,
        } = problem.code;
        let parity = points.len() - data;
        let free_bits = field.degree() * (parity - problem.lost.len());
        let moves = (MOVES_PER_BIT_CUBED * free_bits.pow(3)).clamp(*MOVES.start(), *MOVES.end());
        let placed = |nodes: &[usize]| {
            Vec::from_iter(nodes.iter().map(|&it| problem.placements[0].points[it]))
        };
        let [lost, helpers] = [placed(&problem.lost), placed(&problem.available)];
        let seed = self.problems.len() as u64;
        let found = Annealer::new(field, &lost, &helpers, parity, seed).run(moves);
        if cost(&problem, [&found].into_iter()) < cost(&problem, self.schemes.iter()) {
            self.schemes.push(found);
        }
        self.problems.push(problem);
    }

    /// Few schemes, with which the dearest loss of each `wanted` code costs no more than with all.
    fn needed(&self, wanted: impl Fn(&ReedSolomon) -> bool) -> Vec<Scheme> {
        let codes = self
            .problems
            .chunk_by(|one, next| std::ptr::eq(one.code, next.code));
        // For each problem that decoding will not do for, the schemes that will.
        let mut open: Vec<BTreeSet<usize>> = Vec::new();
        for problems in codes.filter(|problems| wanted(problems[0].code)) {
            let best = |problem| cost(problem, self.schemes.iter());
            let dearest = problems.iter().map(best).max().unwrap_or(0);
            for problem in problems {
                let decode = cost(problem, [].iter());
                let goal = dearest.min(decode - 1);
                let will_do = |at: &usize| cost(problem, self.schemes[*at..=*at].iter()) <= goal;
                open.push((0..self.schemes.len()).filter(will_do).collect());
            }
        }
        open.retain(|schemes| !schemes.is_empty());
        let mut kept = BTreeSet::new();
        while !open.is_empty() {
            let serves = |at: &usize| open.iter().filter(|it| it.contains(at)).count();
            let best = (0..self.schemes.len())
                .max_by_key(serves)
                .expect("one will do");
            open.retain(|schemes| !schemes.contains(&best));
            kept.insert(best);
        }
        kept.into_iter()
            .map(|at| self.schemes[at].clone())
            .collect()
    }
}
