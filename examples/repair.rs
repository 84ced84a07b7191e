//! Encodes a text over 10+4 nodes, loses three of them, and rebuilds those by trace repair.
//!
//! Run it with `cargo run --example repair`.

use mendfs::code::{Code, CodeError, Strategy};

const TEXT: &str =
    "Each helper sends half a chunk, and yet all three lost chunks come back unharmed";
const DATA: usize = 10;
const PARITY: usize = 4;
const CHUNK: usize = 8;

fn main() -> Result<(), CodeError> {
    let code = Code::new(DATA, PARITY)?;
    let data: Vec<_> = TEXT.as_bytes().chunks(CHUNK).collect();
    let mut parity = [[0; CHUNK]; PARITY];
    code.encode(&data, &mut parity.each_mut().map(|chunk| &mut chunk[..]));
    let chunks: Vec<_> = data
        .into_iter()
        .chain(parity.iter().map(|chunk| &chunk[..]))
        .collect();

    let lost = [3, 7, 12];
    let survivors: Vec<_> = (0..code.nodes())
        .filter(|node| !lost.contains(node))
        .collect();
    let plan = code.plan(&lost, &survivors, Strategy::Trace)?;
    println!("{}; rounds of exchange: {}", plan.method(), plan.rounds());

    // What `node` was sent before `round`. A replacement never sees anything else.
    let inbox = |messages: &[Vec<u8>], node, round| -> Vec<Vec<u8>> {
        let sent = plan.transfers().iter().zip(messages);
        let received = sent.filter(|(transfer, _)| transfer.to == node && transfer.round < round);
        received.map(|(_, message)| message.clone()).collect()
    };
    let mut messages = Vec::new();
    for (index, transfer) in plan.transfers().iter().enumerate() {
        let held = match transfer.round {
            0 => vec![chunks[transfer.from].to_vec()],
            round => inbox(&messages, transfer.from, round),
        };
        let mut message = vec![0; transfer.len(CHUNK)];
        plan.send(index, &slices(&held), &mut message);
        messages.push(message);
    }

    for node in lost {
        let received = inbox(&messages, node, usize::MAX);
        let mut rebuilt = [0; CHUNK];
        plan.finish(node, &slices(&received), &mut rebuilt);
        assert_eq!(rebuilt, chunks[node]);
        println!(
            "node {node:2} rebuilt \"{}\" from {} bytes; decoding takes {}",
            rebuilt.escape_ascii(),
            received.concat().len(),
            code.data() * CHUNK,
        );
    }
    Ok(())
}

fn slices(buffers: &[Vec<u8>]) -> Vec<&[u8]> {
    buffers.iter().map(Vec::as_slice).collect()
}
