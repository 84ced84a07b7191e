//! A window on a server. The mount tells it what to do, and servers fetch from each other.
//!
//! Only in a pool that also has directories does a message pass through here: the mount is their
//! host, so it hands over what they send and fetches what is sent to them.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::session::Session;
use crate::format::{ChunkFormat, Stripe};
use crate::layout::SegmentId;
use crate::net::protocol::{
    Acted, Call, ChunkTerms, Digests, JobOrder, MAX_REPLY_BYTES, Reply, Request, Step, StripeRuns,
    fingerprint, misfit,
};
use crate::net::wire::unreachable;
use crate::node::{Job, Link, Mailbox, Port, Reading, Rebuilt, Span, Ticket, Window};

pub(super) struct RemoteWindow {
    session: Arc<Session>,
    ticket: Ticket,
    segment: SegmentId,
    format: ChunkFormat,
    stripes: Vec<Stripe>,
    disk_read_bytes: u64,
}

impl RemoteWindow {
    pub fn open(
        session: Arc<Session>,
        span: Span,
        format: ChunkFormat,
        reading: Reading,
    ) -> io::Result<Self> {
        let from = span.position();
        let call = Call::OpenCodedWindow {
            from,
            len: span.len.try_into().unwrap_or(u32::MAX),
            chunks: ChunkTerms {
                data: format.data() as u8,
                parity: format.parity() as u8,
                encrypted: format.is_encrypted(),
            },
            salvage: reading == Reading::Salvage,
        };
        let (
            Reply::Window {
                ticket,
                stripes,
                disk_read_bytes,
            },
            _,
        ) = session.ask(Some(span.shard.column), call)?
        else {
            return Err(misfit());
        };
        let stripes = stripes.expand(from.segment, &format)?;
        let is_inside = |stripe: &Stripe| stripe.at >= from && format.end_of(stripe) <= span.end();
        if !stripes.iter().all(is_inside) {
            return Err(misfit());
        }
        Ok(Self {
            session,
            ticket,
            segment: from.segment,
            format,
            stripes,
            disk_read_bytes: disk_read_bytes.into(),
        })
    }

    fn act(&self, job: &Job, step: Step, port: &Port) -> io::Result<Acted> {
        let me = port.column();
        let awaited = step.awaits(job.plan().rounds());
        let incoming = awaited
            .into_iter()
            .flat_map(|round| job.links(round))
            .filter(|link| link.to == me);
        let (from_servers, from_here): (Vec<_>, Vec<_>) =
            incoming.partition(|link| job.mailboxes.contains_key(&link.from));
        self.deliver(job, &from_here, port)?;

        let order = JobOrder {
            number: job.number,
            recipe: job.recipe.clone(),
            fingerprint: fingerprint(&job.plans),
            stripes: StripeRuns::new(&job.stripes, &self.format),
            mailboxes: from_servers
                .iter()
                .map(|link| (link.from, job.mailboxes[&link.from].clone()))
                .collect(),
        };
        let call = Call::Act {
            ticket: self.ticket,
            job: order,
            step,
        };
        let reply = match step {
            Step::Rebuild => self.session.change(None, call, Bytes::new())?,
            _ => self.session.ask(None, call)?.0,
        };
        let Reply::Acted(acted) = reply else {
            return Err(misfit());
        };
        for link in from_servers {
            if let Some((_, bytes)) = acted.pulled.iter().find(|(from, _)| *from == link.from) {
                if bytes.payload.max(bytes.overhead) > MAX_REPLY_BYTES as u64 {
                    return Err(misfit());
                }
                port.received_elsewhere(link.round, link.from, *bytes);
            }
        }

        let outgoing = step.sends().into_iter().flat_map(|round| job.links(round));
        let to_here =
            outgoing.filter(|link| link.from == me && !job.mailboxes.contains_key(&link.to));
        self.collect(job, to_here.collect(), port)?;
        Ok(acted)
    }

    fn deliver(&self, job: &Job, links: &[Link], port: &Port) -> io::Result<()> {
        let start = |&link: &Link| {
            let message = port.received(link.round, link.from)?;
            let digests = Digests::from(message.digests.clone());
            let call = Call::Deliver {
                ticket: self.ticket,
                job: job.number,
                link,
                digests,
            };
            Some(
                self.session
                    .start(None, call, Bytes::copy_from_slice(&message.payload)),
            )
        };
        // A few at a time, because a server takes only so many requests at once.
        for links in links.chunks(8) {
            for pending in links.iter().filter_map(start).collect::<Vec<_>>() {
                pending.wait().map_err(unreachable)?.open()?;
            }
        }
        Ok(())
    }

    fn collect(&self, job: &Job, links: Vec<Link>, port: &Port) -> io::Result<()> {
        for link in links {
            let pending = self.session.send(Request::Pull {
                ticket: self.ticket,
                job: job.number,
                link,
            });
            port.send(
                link.round,
                link.to,
                pending.wait().map_err(unreachable)?.into_message()?,
            );
        }
        Ok(())
    }
}

impl Window for RemoteWindow {
    fn stripes(&self) -> &[Stripe] {
        &self.stripes
    }

    fn disk_read_bytes(&self) -> u64 {
        self.disk_read_bytes
    }

    fn mailbox(&self) -> Option<Mailbox> {
        Some(Mailbox {
            address: self.session.address.to_string(),
            ticket: self.ticket,
        })
    }

    fn help(&self, job: &Job, port: &Port) -> io::Result<()> {
        self.act(job, Step::Help, port).map(drop)
    }

    fn exchange(&self, job: &Job, round: usize, port: &Port) -> io::Result<()> {
        self.act(job, Step::Exchange { round }, port).map(drop)
    }

    fn rebuild(&self, job: &Job, port: &Port) -> io::Result<Rebuilt> {
        let acted = self.act(job, Step::Rebuild, port)?;
        let rejected = acted.rejected.expand(self.segment, &self.format)?;
        Ok(Rebuilt {
            bytes: acted.rebuilt_bytes.into(),
            rejected,
        })
    }
}

impl Drop for RemoteWindow {
    fn drop(&mut self) {
        // If this is lost, the window expires.
        self.session
            .start(None, Call::CloseWindow(self.ticket), Bytes::new());
    }
}
