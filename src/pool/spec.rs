//! What `POOL` on a command line stands for: a directory of nodes, a pool file, or a mount point.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::file::PoolFile;
use super::paths::resolve_as_far_as_possible;
use super::{KeySource, NodeSpec, Settings};
use crate::code::Code;
use crate::error::{Error, Result, fail};
use crate::format::Shape;
use crate::layout::{MAX_POOL_NODES, NodeIndex, NodeSet};
use crate::membership::{self, Elected, OpenError, Quorum};
use crate::node::resolve;

const ROOT_UID: u32 = 0;
const WRITABLE_BY_OTHERS: u32 = 0o002;

/// A pool's code and its number of nodes, as far as the user has said.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Dimensions {
    pub data: Option<usize>,
    pub parity: Option<usize>,
    pub nodes: Option<usize>,
}

impl Dimensions {
    pub const DEFAULT_DATA: usize = 10;
    pub const DEFAULT_PARITY: usize = 4;
}

#[derive(Clone)]
pub(crate) struct PoolSpec {
    /// The directory or the file, resolved.
    pub path: PathBuf,
    pub settings: Settings,
    /// Places that a mount may move a lost node to.
    pub spares: Vec<NodeSpec>,
    /// The mount's credentials, for nodes that are on servers.
    pub(super) credentials: Option<PathBuf>,
    /// Whether to take those servers from a mount that has them.
    pub takeover: bool,
    /// Where the command line says that the key is. It overrides the pool file.
    pub given_key: Option<KeySource>,
    pub(super) filed_key: Option<KeySource>,
    dimensions: Dimensions,
    /// The nodes that a pool file lists. A directory's follow from the numbers that its pool has.
    listed: Option<Vec<NodeSpec>>,
}

impl PoolSpec {
    /// Touches no node, so that it cannot hang on one.
    pub fn load(path: &Path) -> Result<Self> {
        let path = resolve(path).map_err(Error::on("find", path))?;
        let is_file = path.is_file()
            || (!path.is_dir()
                && path
                    .extension()
                    .is_some_and(|extension| extension == "toml"));
        if !is_file {
            return Ok(Self {
                path,
                settings: Settings::default(),
                spares: Vec::new(),
                credentials: None,
                takeover: false,
                given_key: None,
                filed_key: None,
                dimensions: Dimensions::default(),
                listed: None,
            });
        }
        let file = PoolFile::read(&path)?;
        Self::from_file(path, file)
    }

    /// The pool that `file` describes, if it is at `path`.
    pub(super) fn from_file(path: PathBuf, file: PoolFile) -> Result<Self> {
        let PoolFile {
            data,
            parity,
            nodes,
            spares,
            credentials,
            key,
            settings,
        } = file;
        let base = path.parent().unwrap_or(&path);
        let parse = |entries: &[String]| {
            let parsed = entries.iter().map(|entry| NodeSpec::parse(entry, base));
            let in_file = |problem| Error::Message(format!("{}: {problem}", path.display()));
            parsed
                .collect::<std::result::Result<Vec<_>, _>>()
                .map_err(in_file)
        };
        let listed = parse(&nodes)?;
        let spares = parse(&spares)?;
        let dimensions = Dimensions {
            data,
            parity,
            nodes: Some(listed.len()),
        };
        check_listing(&path, dimensions, &listed, &spares)?;
        Ok(Self {
            listed: Some(listed),
            credentials: credentials.map(|file| base.join(file)),
            takeover: false,
            given_key: None,
            filed_key: key.map(|source| match source {
                KeySource::File(file) => KeySource::File(base.join(file)),
                other => other,
            }),
            dimensions,
            path,
            settings,
            spares,
        })
    }

    pub fn is_file(&self) -> bool {
        self.listed.is_some()
    }

    /// The pool's directory, or the one that its file is in.
    pub fn directory(&self) -> &Path {
        self.path
            .parent()
            .filter(|_| self.is_file())
            .unwrap_or(&self.path)
    }

    /// Where the key is to come from, if anything says.
    pub fn key_source(&self) -> Result<Option<&KeySource>> {
        if let (None, Some(KeySource::Command(_))) = (&self.given_key, &self.filed_key) {
            self.check_is_trusted_with("key_command")?;
        }
        Ok(self.given_key.as_ref().or(self.filed_key.as_ref()))
    }

    /// Refuses to run the command `key` from a file that someone else could have put it in.
    pub fn check_is_trusted_with(&self, key: &str) -> Result<()> {
        let file = std::fs::metadata(&self.path).map_err(Error::on("read", &self.path))?;
        if ![ROOT_UID, rustix::process::geteuid().as_raw()].contains(&file.uid())
            || file.mode() & WRITABLE_BY_OTHERS != 0
        {
            fail!(
                "{} sets {key}, but another user can edit it; make it yours and `chmod o-w` it, or use -o {key}=COMMAND instead",
                self.path.display()
            );
        }
        Ok(())
    }

    /// Refuses a directory, which must be resolved, that lies within a node.
    pub fn check_outside_nodes(&self, directory: &Path) -> Result<()> {
        let nodes = self.nodes()?;
        let nodes: Vec<_> = nodes.iter().filter_map(NodeSpec::directory).collect();
        for (node, resolved) in nodes.iter().zip(resolve_as_far_as_possible(&nodes)) {
            if resolved.is_ok_and(|resolved| directory.starts_with(resolved)) {
                fail!(
                    "{} is inside node {}; choose a place outside the pool",
                    directory.display(),
                    node.display()
                );
            }
        }
        Ok(())
    }

    /// The nodes of the pool that is there.
    pub fn nodes(&self) -> Result<Vec<NodeSpec>> {
        if let Some(listed) = &self.listed {
            return Ok(listed.clone());
        }
        let shape = self.identify()?.anchor.shape;
        Ok(directories(self.numbered(Quorum::of(&shape).voters())))
    }

    /// The pool that is there. Takes no lock.
    pub fn identify(&self) -> Result<Elected> {
        let environment = self.environment(&self.candidates()?)?;
        membership::identify_pool(&environment).map_err(|error| self.explain(error))
    }

    /// The places that may hold a node.
    pub(super) fn candidates(&self) -> Result<Vec<NodeSpec>> {
        if let Some(listed) = &self.listed {
            return Ok(listed.clone());
        }
        let mut candidates = self.numbered(NodeSet::first(MAX_POOL_NODES));
        let names = self.directory_names()?;
        candidates.retain(|node| names.iter().any(|name| node.ends_with(name)));
        Ok(directories(candidates))
    }

    /// The code and the nodes of a pool that is to be created here.
    pub fn plan_new(&self, asked: Dimensions) -> Result<(Code, Vec<NodeSpec>)> {
        let choose = |key: &str, asked: Option<usize>, filed: Option<usize>, default: usize| match (
            asked, filed,
        ) {
            (Some(asked), Some(filed)) if asked != filed => {
                fail!(
                    "--{key} is {asked}, but {} says {filed}; leave out the flag",
                    self.path.display()
                )
            }
            _ => Ok(asked.or(filed).unwrap_or(default)),
        };
        let code = Code::best(
            choose(
                "data",
                asked.data,
                self.dimensions.data,
                Dimensions::DEFAULT_DATA,
            )?,
            choose(
                "parity",
                asked.parity,
                self.dimensions.parity,
                Dimensions::DEFAULT_PARITY,
            )?,
        )?;
        let count = choose("nodes", asked.nodes, self.dimensions.nodes, code.nodes())?;
        if count > MAX_POOL_NODES {
            fail!("a pool can have at most {MAX_POOL_NODES} nodes; ask for fewer");
        }
        if count < code.nodes() {
            return Err(OpenError::TooFewForCode {
                data: code.data(),
                parity: code.parity(),
                nodes: count,
            }
            .into());
        }
        let Some(listed) = &self.listed else {
            let nodes = self.numbered(NodeSet::first(count));
            let is_expected = |name: &PathBuf| {
                name == Path::new("lost+found") || nodes.iter().any(|node| node.ends_with(name))
            };
            if !self.directory_names()?.iter().all(is_expected) {
                return Err(OpenError::Occupied {
                    location: self.path.display().to_string(),
                }
                .into());
            }
            return Ok((code, directories(nodes)));
        };
        Ok((code, listed.clone()))
    }

    /// Refuses a pool that has never had the code that its file says. A crash may come between a
    /// change of code and that of the file.
    pub fn check_code(&self, shape: &Shape) -> Result<()> {
        let agrees = |said: Option<usize>, is: u8| said.is_none_or(|said| said == usize::from(is));
        let Dimensions { data, parity, .. } = self.dimensions;
        let mut codes = shape.codes.iter();
        if !codes.any(|(_, code)| agrees(data, code.data) && agrees(parity, code.parity)) {
            fail!(
                "the pool is {}+{}; put those figures in {}, and change them only with `mendfs reshape`",
                shape.code().data,
                shape.code().parity,
                self.path.display()
            );
        }
        Ok(())
    }

    /// Refuses a mount point that would hide the pool from itself, or lie within a node.
    pub fn check_mount_point(&self, mount_point: &Path) -> Result<()> {
        let nodes = self
            .listed
            .clone()
            .unwrap_or_else(|| directories(self.numbered(NodeSet::first(MAX_POOL_NODES))));
        let nodes: Vec<_> = nodes.iter().filter_map(NodeSpec::directory).collect();
        for (node, resolved) in nodes.iter().zip(resolve_as_far_as_possible(&nodes)) {
            let resolved = resolved?;
            if resolved.starts_with(mount_point) || node.starts_with(mount_point) {
                fail!(
                    "node {} is inside the mount point {}; mount somewhere else",
                    node.display(),
                    mount_point.display()
                );
            }
            if mount_point.starts_with(&resolved) {
                fail!(
                    "the mount point {} is inside node {}; mount somewhere else",
                    mount_point.display(),
                    node.display()
                );
            }
        }
        if self.path.starts_with(mount_point) {
            fail!(
                "{} is inside the mount point {}; mount somewhere else",
                self.path.display(),
                mount_point.display()
            );
        }
        Ok(())
    }

    /// Names the pool in an error that would otherwise leave the user guessing.
    pub(super) fn explain(&self, error: OpenError) -> Error {
        match error {
            OpenError::NoPool => Error::Message(format!(
                "there is no pool at {}; check the path, or create one with `mendfs init`",
                self.path.display()
            )),
            other => other.into(),
        }
    }

    /// Where a pool's directory has these nodes.
    pub(super) fn numbered(&self, nodes: NodeSet) -> Vec<PathBuf> {
        nodes.iter().map(|node| self.name_of(node)).collect()
    }

    pub(super) fn name_of(&self, node: NodeIndex) -> PathBuf {
        self.path.join(format!("node-{:02}", node.get()))
    }

    fn directory_names(&self) -> Result<Vec<PathBuf>> {
        let names = match std::fs::read_dir(&self.path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(Vec::new()),
            listing => listing
                .and_then(|listing| listing.map(|entry| Ok(entry?.file_name().into())).collect()),
        };
        names.map_err(Error::on("list", &self.path))
    }
}

/// Refuses a pool file whose nodes, spares and code contradict each other.
fn check_listing(
    path: &Path,
    dimensions: Dimensions,
    listed: &[NodeSpec],
    spares: &[NodeSpec],
) -> Result<()> {
    if let Some(spare) = spares.iter().find(|spare| listed.contains(spare)) {
        fail!(
            "{} lists {spare} both as a node and as a spare; remove it from the spares",
            path.display()
        );
    }
    let is_repeated = |(at, node): &(usize, &NodeSpec)| {
        node.directory().is_none() && listed[..*at].contains(node)
    };
    if let Some((_, server)) = listed.iter().enumerate().find(is_repeated) {
        fail!(
            "{} lists {server} twice; give each node a server of its own",
            path.display()
        );
    }
    if listed.len() > MAX_POOL_NODES {
        fail!(
            "{} lists {} nodes; a pool can have at most {MAX_POOL_NODES}",
            path.display(),
            listed.len()
        );
    }
    if let Some(data) = dimensions.data
        && let Some(parity) = dimensions.parity
        && Code::best(data, parity)?.nodes() > listed.len()
    {
        fail!(
            "{} lists {} nodes, but {data}+{parity} takes {}; correct one or the other",
            path.display(),
            listed.len(),
            data + parity
        );
    }
    Ok(())
}

fn directories(paths: Vec<PathBuf>) -> Vec<NodeSpec> {
    paths.into_iter().map(NodeSpec::Directory).collect()
}
