//! What a mount serves on `metrics_listen`: the status page, and metrics for Prometheus.

mod families;
mod http;
mod metrics;
mod overview;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use hyper::Uri;
use parking_lot::Mutex;
use serde::Serialize;

use super::Service;
use crate::error::{Result, fail};
use crate::fs::Fs;
use http::{Document, Site};
use metrics::Metrics;
use overview::{Files, Overview, Repairs};

const WAIT_FOR_TURN: Duration = Duration::from_secs(1);
const SCRIPT: &str = "text/javascript; charset=utf-8";
/// Each with its path and its media type.
const PAGE: [(&str, &str, &str); 5] = [
    (
        "/",
        "text/html; charset=utf-8",
        include_str!("page/index.html"),
    ),
    (
        "/page.css",
        "text/css; charset=utf-8",
        include_str!("page/page.css"),
    ),
    ("/page.js", SCRIPT, include_str!("page/page.js")),
    ("/repair.js", SCRIPT, include_str!("page/repair.js")),
    ("/show.js", SCRIPT, include_str!("page/show.js")),
];

pub(super) fn start(service: &Arc<Service>, address: SocketAddr) -> Result<()> {
    let listener = match TcpListener::bind(address) {
        Ok(listener) => listener,
        Err(error) => {
            fail!("cannot serve metrics on {address} ({error}); choose another metrics_listen")
        }
    };
    let page = format!("http://{}/", listener.local_addr()?);
    log::info!("the status page is at {page}");
    log::info!("metrics are at {page}metrics");
    service.page.get_or_init(|| page);
    let site = MountSite {
        fs: service.pool.fs()?.clone(),
        service: service.clone(),
        metrics: Metrics::default(),
        asking_metadata: Mutex::default(),
    };
    Ok(http::serve(listener, site)?)
}

struct MountSite {
    service: Arc<Service>,
    fs: Arc<Fs>,
    metrics: Metrics,
    /// Held by an answer that needs the metadata. That may wait for a drive, and must not take every thread.
    asking_metadata: Mutex<()>,
}

impl MountSite {
    fn with_metadata<T>(&self, answer: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let turn = self.asking_metadata.try_lock_for(WAIT_FOR_TURN);
        let _turn = turn.ok_or_else(|| io::Error::other("the metadata is waiting for a drive"))?;
        answer()
    }
}

impl Site for MountSite {
    fn get(&self, uri: &Uri) -> io::Result<Option<Document>> {
        let pool = &self.service.pool;
        let before = uri.query().and_then(|it| it.strip_prefix("before="));
        match uri.path() {
            "/metrics" => Ok(Some(Document {
                media_type: prometheus::TEXT_FORMAT,
                bytes: self
                    .with_metadata(|| self.metrics.text(pool, &self.fs.content))?
                    .into(),
            })),
            "/page/overview" => json(&Overview::of(&self.service)),
            "/page/files" => self.with_metadata(|| json(&Files::of(&self.fs))),
            "/page/repairs" => json(&Repairs::of(pool, before.and_then(|id| id.parse().ok()))),
            path => {
                let found = PAGE.into_iter().find(|(at, ..)| *at == path);
                Ok(found.map(|(_, media_type, text)| Document {
                    media_type,
                    bytes: text.into(),
                }))
            }
        }
    }
}

fn json(value: &impl Serialize) -> io::Result<Option<Document>> {
    Ok(Some(Document {
        media_type: "application/json",
        bytes: serde_json::to_vec(value)?.into(),
    }))
}
