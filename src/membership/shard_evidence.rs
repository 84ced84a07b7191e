//! Asks a directory's shards which node it is, for when its records disagree.
//!
//! A shard whose column has the number of its node does not say so in its name. Its chunks do, because
//! the checksum of each covers its column.

use std::io;

use super::identify::leader;
use crate::format::file_names::ShardDirectory;
use crate::format::{ChunkFormat, Owner, PoolId, Shape};
use crate::layout::{Column, NodeIndex, Position, ShardId};
use crate::node::{Access, Location, Node, Reading, Span, Stamp, Terms};

/// Enough to outvote a shard that has strayed from another node.
const SHARDS_ASKED: usize = 5;

/// The node that most of a few shards at `location` were written for. `None` if they do not tell.
pub(super) fn node_of_shards(
    location: &dyn Location,
    terms: Terms,
    stamp: Stamp,
    shape: &Shape,
) -> io::Result<Option<NodeIndex>> {
    // Node 0 takes every shard without a column in its name for column 0.
    let pool = terms.owner.pool;
    let terms = Terms {
        owner: Owner {
            pool,
            node: NodeIndex::new(0),
        },
        access: Access::Read,
        ..terms
    };
    let node = location.attach(terms, stamp)?;
    let mut listing = node.list_shards(ShardDirectory::TOP)?;
    if let Some(newest) = listing.subdirectories.iter().max() {
        listing.shards.extend(node.list_shards(*newest)?.shards);
    }
    let shards = listing.shards.into_iter().map(|(shard, _)| shard);
    let shards = shards.filter(|it| it.column == Column::new(0));
    let votes = (shards.take(SHARDS_ASKED)).filter_map(|it| column_of(&*node, it, pool, shape));
    Ok(leader(votes).map(|(column, _)| NodeIndex::new(column.get())))
}

/// The column for which the first chunk of `shard` is sound.
fn column_of(node: &dyn Node, shard: ShardId, pool: PoolId, shape: &Shape) -> Option<Column> {
    let (_, code) = (shape.codes.iter()).rfind(|(first, _)| *first <= shard.segment)?;
    let [data, parity] = [code.data, code.parity].map(usize::from);
    let format = ChunkFormat::new(pool, data, parity).with_encryption(shape.is_encrypted());
    let start = Position::start_of(shard.segment);
    let span = Span::new(start, shard.column, format.full_len());
    let bytes = node.read(span, Reading::Whole).ok()?;
    let mut columns = (0..data + parity).map(Column::new);
    columns.find(|column| format.parse(&bytes, start, *column).is_some())
}
