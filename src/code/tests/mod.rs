//! Tests on real chunks, and the harness that they share.

mod collectors;
mod encoding;
mod packing;
mod repair;
mod searched;
mod traffic_table;

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use super::{Code, MAX_NODES, Plan, Strategy};

fn rng() -> SmallRng {
    SmallRng::seed_from_u64(7)
}

fn geometries(max_nodes: usize) -> impl Iterator<Item = (usize, usize)> {
    (2..=max_nodes).flat_map(|nodes| (1..nodes).map(move |data| (data, nodes - data)))
}

/// Every set of `size` out of `nodes` nodes.
pub(super) fn subsets(nodes: usize, size: usize) -> Vec<Vec<usize>> {
    if size == 0 {
        return vec![Vec::new()];
    }
    let ending_in = |last| {
        subsets(last, size - 1)
            .into_iter()
            .map(move |rest| [rest, vec![last]].concat())
    };
    (0..nodes).flat_map(ending_in).collect()
}

fn shuffled_nodes(code: &Code, rng: &mut SmallRng) -> Vec<usize> {
    let mut nodes: Vec<_> = (0..code.nodes()).collect();
    nodes.shuffle(rng);
    nodes
}

fn slices(chunks: &[Vec<u8>]) -> Vec<&[u8]> {
    chunks.iter().map(Vec::as_slice).collect()
}

fn slices_mut(chunks: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    chunks.iter_mut().map(Vec::as_mut_slice).collect()
}

/// One chunk per node, encoding random data.
fn stripe(code: &Code, len: usize, rng: &mut SmallRng) -> Vec<Vec<u8>> {
    let mut chunks = vec![vec![0; len]; code.nodes()];
    chunks.iter_mut().for_each(|chunk| rng.fill_bytes(chunk));
    let (data, parity) = chunks.split_at_mut(code.data());
    code.encode(&slices(data), &mut slices_mut(parity));
    chunks
}

/// The plan when every other node can help.
fn plan_for(code: &Code, lost: &[usize], strategy: Strategy) -> Plan {
    let nodes: Vec<_> = (0..code.nodes()).collect();
    code.plan(lost, &nodes, strategy).unwrap()
}

/// Bits moved per byte of a chunk, over all links.
fn traffic(plan: &Plan) -> usize {
    plan.transfers().iter().map(|transfer| transfer.bits).sum()
}

/// Plays `plan`, showing each node only what it may see, and checks the chunks that come back.
/// Returns the bytes of each message.
fn rebuild(code: &Code, plan: &Plan, stripe: &[Vec<u8>]) -> Vec<usize> {
    let len = stripe[0].len();
    let transfers = plan.transfers();
    assert!(transfers.is_sorted_by_key(|transfer| transfer.round));
    assert!(plan.helpers().len() >= code.data());
    let inbox = |messages: &[Vec<u8>], node, round| -> Vec<Vec<u8>> {
        let sent = transfers.iter().zip(messages);
        let received = sent.filter(|(transfer, _)| transfer.to == node && transfer.round < round);
        received.map(|(_, message)| message.clone()).collect()
    };
    let mut messages = Vec::new();
    for (index, transfer) in transfers.iter().enumerate() {
        assert_eq!(transfer.round == 0, plan.helpers().contains(&transfer.from));
        assert_eq!(transfer.round > 0, plan.lost().contains(&transfer.from));
        let held = match transfer.round {
            0 => vec![stripe[transfer.from].clone()],
            round => inbox(&messages, transfer.from, round),
        };
        let mut message = vec![0xa5; transfer.len(len)];
        plan.send(index, &slices(&held), &mut message);
        messages.push(message);
    }
    for &node in plan.lost() {
        let mut chunk = vec![0xa5; len];
        plan.finish(
            node,
            &slices(&inbox(&messages, node, usize::MAX)),
            &mut chunk,
        );
        assert!(
            chunk == stripe[node],
            "{code:?}: node {node} of {:?}",
            plan.lost()
        );
    }
    messages.iter().map(Vec::len).collect()
}
