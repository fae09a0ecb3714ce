//! A blocking client of etcd's v3 JSON gateway, for the keys under one prefix.

mod reads;
mod wire;

use std::{
    io::{self, BufRead, BufReader},
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use serde_json::json;
use ureq::{Agent, Body, Timeout, tls::TlsConfig};
pub(crate) use wire::{
    Compare, LeaseId, MAX_GUARDS, MAX_SWAPPED, Op, Read, Revision, Row, portions,
};
use wire::{Reply, RequestBuilder};
use zeroize::Zeroizing;

use super::store::lock;
use crate::store::Error;

const CONNECT_TIMEOUT: Duration = Duration::from_millis(500);
const CONNECTIONS: usize = 64;
/// A page, or a transaction of full size, may take this many times as long as a small request.
pub(crate) const BULK_TIMEOUT: u32 = 4;
const BULK_REQUEST_BYTES: usize = 64 << 10;
const MAX_REPLY_BYTES: u64 = 1 << 30;
/// Refusals that every member would repeat, such as for a bad password.
const VERDICTS: [u16; 4] = [400, 401, 403, 429];
/// A watch on a dead connection cannot be interrupted, so each one ends by itself.
const WATCH_LIFETIME: Duration = Duration::from_secs(300);

/// How to reach etcd.
pub struct Access {
    pub endpoints: Vec<String>,
    pub prefix: String,
    pub tls: TlsConfig,
    /// User and password.
    pub login: Option<(String, Zeroizing<String>)>,
    pub timeout: Duration,
}

pub(crate) struct Etcd {
    agent: Agent,
    access: Access,
    speller: RequestBuilder,
    /// Counts the moves from one endpoint to the next.
    turn: AtomicUsize,
    token: Mutex<Option<Zeroizing<String>>>,
}

/// A transaction whose guards held.
pub(crate) struct Done {
    pub revision: Revision,
    /// For each operation, whether it was a swap that took place.
    pub swapped: Vec<bool>,
}

pub(crate) enum WatchEnd {
    Compacted,
    Closed,
}

impl Etcd {
    pub fn new(access: Access) -> Self {
        let config = crate::tls::direct_agent(CONNECTIONS)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .tls_config(access.tls.clone());
        Self {
            agent: config.build().into(),
            speller: RequestBuilder(access.prefix.clone()),
            access,
            turn: 0.into(),
            token: None.into(),
        }
    }

    pub fn timeout(&self) -> Duration {
        self.access.timeout
    }

    /// Changes whenever an endpoint is given up.
    pub fn turn(&self) -> usize {
        self.turn.load(SeqCst)
    }

    /// `None` if a guard failed. After an error it may have been applied, or may be yet.
    pub fn transact(&self, guards: &[Compare], ops: &[Op]) -> Result<Option<Done>, Error> {
        self.run(self.speller.transaction(guards, ops, None), ops.len())
    }

    /// Like [`Self::transact`], but etcd refuses it when over its quota. It also writes the row `quota_probe`.
    pub fn transact_within_quota(
        &self,
        guards: &[Compare],
        ops: &[Op],
        quota_probe: &str,
    ) -> Result<Option<Done>, Error> {
        let quota_probe = Op::put(quota_probe, Vec::new());
        self.run(
            self.speller.transaction(guards, ops, Some(&quota_probe)),
            ops.len(),
        )
    }

    fn run(&self, request: String, ops: usize) -> Result<Option<Done>, Error> {
        let patience = if request.len() > BULK_REQUEST_BYTES {
            BULK_TIMEOUT
        } else {
            1
        };
        let reply = self.ask("kv/txn", &request, self.timeout() * patience)?;
        if !reply.succeeded {
            return Ok(None);
        }
        let revision = reply.header.revision;
        let answers = reply.parts().flat_map(Reply::parts);
        let swapped = one_each(answers.map(|answer| answer.succeeded), ops)?;
        Ok(Some(Done { revision, swapped }))
    }

    pub fn grant(&self, lifetime: Duration) -> Result<LeaseId, Error> {
        let request = json!({"TTL": lifetime.as_secs()}).to_string();
        let reply = self.ask("lease/grant", &request, self.timeout())?;
        Ok(LeaseId(reply.lease))
    }

    /// False if the lease has run out.
    pub fn renew(&self, lease: LeaseId, timeout: Duration) -> Result<bool, Error> {
        let request = json!({"ID": lease.0.to_string()}).to_string();
        let reply = self.ask("lease/keepalive", &request, timeout)?;
        let result = reply.result.ok_or_else(|| {
            self.give_up(self.turn());
            Error::Etcd("it did not renew the lease".into())
        })?;
        Ok(result.ttl > 0)
    }

    pub fn revoke(&self, lease: LeaseId) -> Result<(), Error> {
        let request = json!({"ID": lease.0.to_string()}).to_string();
        self.ask("lease/revoke", &request, self.timeout()).map(drop)
    }

    /// Passes on the changes after a revision, whole revisions at a time, while `take` returns
    /// true. Each row comes with whether it was deleted.
    pub fn watch(
        &self,
        prefix: &str,
        after: Revision,
        mut take: impl FnMut(Vec<(Row, bool)>) -> bool,
    ) -> Result<WatchEnd, Error> {
        let (range, first) = (self.speller.range(prefix, prefix), after + 1);
        let request = format!(r#"{{"create_request":{{{range},"start_revision":{first}}}}}"#);
        let stream = self.open("watch", &request, WATCH_LIFETIME)?;
        for line in BufReader::new(stream.into_reader()).lines() {
            let message = line
                .ok()
                .and_then(|line| parse(line.as_bytes()).ok()?.result);
            let Some(message) = message else { break };
            if message.compact_revision > 0 {
                return Ok(WatchEnd::Compacted);
            }
            let changes = message.events.into_iter().map(|mut event| {
                self.strip(&mut event.kv);
                (event.kv, event.kind.is_some_and(|kind| kind == "DELETE"))
            });
            if message.canceled || !take(changes.collect()) {
                break;
            }
        }
        Ok(WatchEnd::Closed)
    }

    fn strip(&self, row: &mut Row) {
        if row.key.starts_with(&self.access.prefix) {
            row.key.drain(..self.access.prefix.len());
        }
    }

    fn ask(&self, path: &str, request: &str, timeout: Duration) -> Result<Reply, Error> {
        let turn = self.turn();
        read(self.open(path, request, timeout)?).inspect_err(|_| self.give_up(turn))
    }

    /// Tries further endpoints only while it is certain that none has acted on the request.
    fn open(&self, path: &str, request: &str, timeout: Duration) -> Result<Body, Error> {
        let (deadline, endpoints) = (Instant::now() + timeout, &self.access.endpoints);
        let mut tries_left = endpoints.len();
        loop {
            let turn = self.turn();
            let endpoint = &endpoints[turn % endpoints.len()];
            let mut post = self
                .agent
                .post(format!("{endpoint}/v3/{path}"))
                .config()
                .timeout_global(Some(deadline.saturating_duration_since(Instant::now())))
                .build()
                // A member that has lost its leader then refuses at once, and ends its watches.
                .header("grpc-metadata-hasleader", "true");
            if let Some(token) = self.token(path)? {
                post = post.header("authorization", token.as_str());
            }
            let (cause, untouched) = match post.send(request) {
                Ok(response) if response.status().is_success() => return Ok(response.into_body()),
                Ok(response) => {
                    let status = response.status();
                    let message = read(response.into_body()).unwrap_or_default().message;
                    let token_is_old = ["auth token", "auth store"].map(|it| message.contains(it));
                    if token_is_old.contains(&true) && tries_left > 0 {
                        (*lock(&self.token), tries_left) = (None, tries_left - 1);
                        continue;
                    }
                    if message.ends_with("database space exceeded") {
                        return Err(Error::Full);
                    }
                    let message = message.replace(char::is_control, " ");
                    if VERDICTS.contains(&status.as_u16()) {
                        return Err(Error::Etcd(format!("{endpoint}: {status} {message}")));
                    }
                    let untouched = message.ends_with("no leader");
                    (format!("{status} {message}"), untouched)
                }
                Err(error) => (error.to_string(), never_sent(&error)),
            };
            self.give_up(turn);
            tries_left = tries_left.saturating_sub(1);
            if !untouched || tries_left == 0 || Instant::now() >= deadline {
                return Err(Error::Etcd(format!("{endpoint}: {}", cause.trim())));
            }
        }
    }

    fn give_up(&self, turn: usize) {
        // Another thread may have moved on already.
        let _ = self.turn.compare_exchange(turn, turn + 1, SeqCst, SeqCst);
    }

    fn token(&self, path: &str) -> Result<Option<Zeroizing<String>>, Error> {
        const LOGIN: &str = "auth/authenticate";
        let Some((user, password)) = self.access.login.as_ref().filter(|_| path != LOGIN) else {
            return Ok(None);
        };
        if let Some(token) = lock(&self.token).clone() {
            return Ok(Some(token));
        }
        let request = Zeroizing::new(json!({"name": user, "password": **password}).to_string());
        let token = Zeroizing::new(self.ask(LOGIN, &request, self.timeout())?.token);
        Ok(Some(lock(&self.token).insert(token).clone()))
    }
}

fn one_each<T>(answers: impl Iterator<Item = T>, asked: usize) -> Result<Vec<T>, Error> {
    let answers = Some(Vec::from_iter(answers)).filter(|answers| answers.len() == asked);
    answers.ok_or_else(|| Error::Etcd("its reply does not match the request".into()))
}

fn never_sent(error: &ureq::Error) -> bool {
    match error {
        ureq::Error::Io(error) => error.kind() == io::ErrorKind::ConnectionRefused,
        ureq::Error::Timeout(phase) => matches!(phase, Timeout::Resolve | Timeout::Connect),
        other => matches!(
            other,
            ureq::Error::HostNotFound | ureq::Error::ConnectionFailed
        ),
    }
}

fn read(mut body: Body) -> Result<Reply, Error> {
    let json = body.with_config().limit(MAX_REPLY_BYTES).read_to_vec();
    parse(&json.map_err(|error| Error::Etcd(error.to_string()))?)
}

fn parse(json: &[u8]) -> Result<Reply, Error> {
    serde_json::from_slice(json).map_err(|_| Error::Etcd("its reply is not etcd's v3 JSON".into()))
}
