//! Takes ng datagrams, runs each command once, and answers it and its repeats.

use std::{
    io,
    net::SocketAddr,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use metrics::Recorder;
use tokio::sync::watch;
use zeroize::{Zeroize, Zeroizing};

use super::{
    Command, NgSettings, Reply, Request,
    cache::{ReplyCache, RequestId, Seen},
    command::Action,
    metrics::{Kind, Metrics},
    socket::{Ends, Socket},
};
use crate::control::Error;

/// The most that UDP carries.
const MAX_DATAGRAM: usize = 65_535;
const MAX_COOKIE: usize = 128;
/// Each is a SIP worker that waits.
const MAX_RUNNING: usize = 1024;
const LOG_INTERVAL: Duration = Duration::from_millis(200);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(1);
/// How long commands that are under way may delay a stop.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);

/// The ng socket, with what it remembers of requests.
pub(crate) struct Listener {
    socket: Socket,
    settings: watch::Receiver<NgSettings>,
    cache: ReplyCache,
    metrics: Metrics,
    logged_at: Option<Instant>,
}

/// What the reply to a command needs.
struct Pending {
    id: RequestId,
    ends: Ends,
    kind: Kind,
    call_id: String,
    /// It is a `delete` that may find nothing.
    may_miss: bool,
    arrived: Instant,
}

impl Listener {
    /// A reload replaces `settings`, and serving ends when their sender is dropped.
    pub(crate) async fn bind(
        settings: watch::Receiver<NgSettings>,
        recorder: &(dyn Recorder + Sync),
    ) -> io::Result<Self> {
        let address = settings.borrow().listen.0;
        Ok(Self {
            socket: Socket::bind(address).await?,
            settings,
            cache: ReplyCache::default(),
            metrics: Metrics::new(recorder),
            logged_at: None,
        })
    }

    pub(crate) fn address(&self) -> io::Result<SocketAddr> {
        self.socket.address()
    }

    /// `execute` carries out a command for the actor that the audit log is to name.
    pub(crate) async fn serve<F: Future<Output = Reply>>(
        mut self,
        execute: impl Fn(String, Command) -> F,
    ) {
        let mut buffer = Zeroizing::new(vec![0; MAX_DATAGRAM]);
        let mut running = FuturesUnordered::new();
        let mut expiry = tokio::time::interval(EXPIRY_INTERVAL);
        loop {
            tokio::select! {
                Some((pending, reply)) = running.next() => self.finish(pending, reply),
                received = self.socket.receive(&mut buffer) => {
                    let Ok((len, ends)) = received else {
                        continue;
                    };
                    if let Some((pending, command)) = self.admit(&buffer[..len], ends) {
                        let reply = execute(format!("ng {}", ends.source), command);
                        running.push(async move { (pending, reply.await) });
                    }
                    buffer[..len].zeroize();
                }
                _ = expiry.tick() => {
                    self.cache.expire(Instant::now());
                    self.metrics.cached.set(self.cache.reply_count() as f64);
                }
                changed = self.settings.changed() => {
                    if changed.is_err() {
                        break;
                    }
                }
            }
        }
        let finish_all = async {
            while let Some((pending, reply)) = running.next().await {
                self.finish(pending, reply);
            }
        };
        let _ = tokio::time::timeout(STOP_TIMEOUT, finish_all).await;
    }

    /// Answers what needs no call, and returns a command that has not been seen before.
    fn admit(&mut self, datagram: &[u8], ends: Ends) -> Option<(Pending, Command)> {
        if !self.settings.borrow().admits(ends.source.ip()) {
            self.metrics.wrong_source.increment(1);
            if self.may_log() {
                tracing::warn!(source = %ends.source, "an ng datagram from outside ng.allowed_sources");
            }
            return None;
        }
        let Some((cookie, message)) = split_cookie(datagram) else {
            self.metrics.no_cookie.increment(1);
            return None;
        };
        let id = RequestId {
            source: ends.source,
            cookie: cookie.into(),
        };
        let seen = self.cache.look_up(&id);
        if seen != Seen::Never {
            self.metrics.repeats.increment(1);
            if let Seen::Answered(reply) = seen {
                self.send(ends, reply);
            }
            return None;
        }
        let request = Request::parse(message, self.settings.borrow().allow_clear);
        let kind = request.as_ref().map_or(Kind::Invalid, Kind::of);
        let reply = match request {
            Ok(Request::Ping) => Reply::Pong,
            Ok(Request::Command(command)) if self.cache.running_count() < MAX_RUNNING => {
                self.cache.begin(id.clone());
                let pending = Pending {
                    id,
                    ends,
                    kind,
                    call_id: command.call_id.clone(),
                    may_miss: matches!(
                        command.action,
                        Action::Delete {
                            is_fatal: false,
                            ..
                        }
                    ),
                    arrived: Instant::now(),
                };
                return Some((pending, *command));
            }
            Ok(Request::Command(command)) => {
                let cause = format!("{MAX_RUNNING} ng commands are under way");
                Reply::refusal(&Error::unavailable(cause), command.is_offer())
            }
            Err(reason) => Reply::Error(reason),
        };
        self.note(kind, "", ends, &reply);
        self.send(ends, &reply.encode(cookie));
        None
    }

    fn finish(&mut self, pending: Pending, reply: Reply) {
        let reply = match reply {
            Reply::UnknownCall if pending.may_miss => Reply::NothingDeleted,
            reply => reply,
        };
        let datagram = reply.encode(&pending.id.cookie);
        self.note(pending.kind, &pending.call_id, pending.ends, &reply);
        self.metrics.time(pending.arrived.elapsed());
        self.send(pending.ends, &datagram);
        self.cache.finish(pending.id, datagram, Instant::now());
    }

    /// Counts a reply, and logs why it is a refusal.
    fn note(&mut self, kind: Kind, call_id: &str, ends: Ends, reply: &Reply) {
        self.metrics.count(kind, reply);
        if let Reply::Error(cause) | Reply::TryNext { cause, .. } = reply
            && self.may_log()
        {
            tracing::warn!(source = %ends.source, command = kind.label(), ?call_id, ?cause, "refused an ng command");
        }
    }

    fn send(&self, ends: Ends, datagram: &[u8]) {
        if self.socket.reply(ends, datagram).is_err() {
            self.metrics.send_failed.increment(1);
        }
    }

    fn may_log(&mut self) -> bool {
        let is_due = self.logged_at.is_none_or(|at| at.elapsed() >= LOG_INTERVAL);
        if is_due {
            self.logged_at = Some(Instant::now());
        }
        is_due
    }
}

fn split_cookie(datagram: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut start = datagram.iter().take(MAX_COOKIE + 1);
    let len = start
        .position(|&octet| octet == b' ')
        .filter(|&len| len > 0)?;
    Some((datagram.get(..len)?, datagram.get(len + 1..)?))
}
