//! Chooses the plan for a loss.

use super::planner::{self, NoPlan, SymbolPlan, collector, searched};
use super::subfield::Subfield;
use super::{Code, CodeError, Plan, Scheme, Strategy};

/// The schemes that a plan may be chosen from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Repertoire {
    All,
    /// Those that a mount of protocol 1 knows. A server must make the same plans as its mount.
    OfProtocol1,
}

impl Code {
    /// Plans the repair of the `lost` nodes.
    ///
    /// `available` lists the nodes that may help, and need not be all the others. Where a plan
    /// has a choice it takes the earlier ones. Lost or repeated nodes in it are ignored.
    ///
    /// If the plan [has a collector](Plan::has_collector), that is the first of the `lost` nodes.
    pub fn plan(
        &self,
        lost: &[usize],
        available: &[usize],
        strategy: Strategy,
    ) -> Result<Plan, CodeError> {
        self.plan_from(Repertoire::All, lost, available, strategy)
    }

    /// Plans that share out the chunks of a repair, so that every replacement's link is as busy as the
    /// others. If there is a collector, each replacement takes its turn. Otherwise there is one plan.
    pub(crate) fn plan_turns(
        &self,
        lost: &[usize],
        available: &[usize],
        strategy: Strategy,
    ) -> Result<Vec<Plan>, CodeError> {
        let first = self.plan(lost, available, strategy)?;
        let turns = if first.has_collector() { lost.len() } else { 1 };
        let rotated = |turn| [&lost[turn..], &lost[..turn]].concat();
        let others = (1..turns).map(|turn| self.plan(&rotated(turn), available, strategy));
        std::iter::once(Ok(first)).chain(others).collect()
    }

    pub(crate) fn plan_from(
        &self,
        repertoire: Repertoire,
        lost: &[usize],
        available: &[usize],
        strategy: Strategy,
    ) -> Result<Plan, CodeError> {
        let available = self.possible_helpers(lost, available)?;
        let (scheme, plan) = match self.trace_or_reason(repertoire, lost, &available, strategy) {
            Ok(plan) => (Scheme::Trace, plan),
            Err(reason) => {
                let helpers = &available[..self.data()];
                (
                    Scheme::Decode,
                    planner::decode(&self.symbols, lost, helpers, reason),
                )
            }
        };
        Ok(Plan::compile(self.kernel, scheme, lost, &plan))
    }

    fn possible_helpers(
        &self,
        lost: &[usize],
        available: &[usize],
    ) -> Result<Vec<usize>, CodeError> {
        let nodes = self.nodes();
        if let Some(&node) = lost.iter().chain(available).find(|&&node| node >= nodes) {
            return Err(CodeError::UnknownNode { node, nodes });
        }
        if lost.is_empty() {
            return Err(CodeError::NothingLost);
        }
        let mut seen = vec![false; nodes];
        let mut is_new = |node: &usize| !std::mem::replace(&mut seen[*node], true);
        if let Some(&node) = lost.iter().find(|node| !is_new(node)) {
            return Err(CodeError::LostTwice(node));
        }
        let helpers: Vec<_> = available.iter().copied().filter(is_new).collect();
        if helpers.len() < self.data() {
            return Err(CodeError::TooFewNodes {
                available: helpers.len(),
                needed: self.data(),
            });
        }
        Ok(helpers)
    }

    /// The trace plan that `strategy` wants, or the ledger's words for why it decodes.
    fn trace_or_reason(
        &self,
        repertoire: Repertoire,
        lost: &[usize],
        available: &[usize],
        strategy: Strategy,
    ) -> Result<SymbolPlan<'_>, &'static str> {
        let symbols_to_beat = match strategy {
            Strategy::Decode => return Err("decode: as requested"),
            Strategy::Trace => self.data() * lost.len(),
            Strategy::Cheapest => self.data() + lost.len() - 1,
        };
        let mut best = self.cheapest_trace(lost, available);
        // For several nodes, `trace` is the paper's protocol.
        if repertoire == Repertoire::All && (lost.len() == 1 || strategy == Strategy::Cheapest) {
            let collected = collector::plan(&self.symbols, lost, available);
            best = cheaper(best, collected.ok_or(NoPlan::NoConstruction));
        }
        match best {
            Ok(plan) if plan.traffic() < symbols_to_beat * self.symbols.field.degree() => Ok(plan),
            Ok(_) => Err("decode: trace repair would move no fewer bytes"),
            Err(NoPlan::TooManyLost) => Err("decode: more than three nodes lost"),
            Err(NoPlan::TooLittleParity) => Err("decode: too little parity for trace repair"),
            Err(NoPlan::TooFewHelpers) => Err("decode: too few helpers for trace repair"),
            Err(NoPlan::NoConstruction) => Err("decode: no trace construction for these nodes"),
        }
    }

    fn cheapest_trace(
        &self,
        lost: &[usize],
        available: &[usize],
    ) -> Result<SymbolPlan<'_>, NoPlan> {
        let field = &self.symbols.field;
        let over =
            |bits| planner::trace(&self.symbols, &Subfield::new(field, bits), lost, available);
        // A larger subfield sends more bits per helper, but gets by with fewer helpers.
        let smallest = usize::from(self.spec.subfield_bits).min(field.degree() / 2);
        let larger =
            (smallest + 1..field.degree()).filter(|&bits| field.degree().is_multiple_of(bits));
        let paper = larger.map(over).fold(over(smallest), cheaper);
        let &[node] = lost else { return paper };
        match searched::one_erasure(&self.symbols, node, available) {
            Err(NoPlan::TooFewHelpers) if paper.is_err() => Err(NoPlan::TooFewHelpers),
            searched => cheaper(paper, searched),
        }
    }
}

/// Prefers `first` on a tie, and its reason if neither exists.
fn cheaper<'f>(
    first: Result<SymbolPlan<'f>, NoPlan>,
    second: Result<SymbolPlan<'f>, NoPlan>,
) -> Result<SymbolPlan<'f>, NoPlan> {
    match (&first, &second) {
        (Ok(a), Ok(b)) if b.traffic() < a.traffic() => second,
        (Err(_), Ok(_)) => second,
        _ => first,
    }
}
