//! A blocking client of etcd's v3 JSON gateway, for the keys under one prefix.

mod metrics;
mod refusal;
mod reply;
mod request;
#[cfg(test)]
mod tests;

use std::{
    io::{self, BufRead, BufReader},
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

use serde::Serialize;
use ureq::{Agent, Body, Timeout, tls::TlsConfig};
use zeroize::Zeroizing;

use self::{
    refusal::{Refusal, RefusalKind, cause_of},
    reply::{KeyValue, Reply},
    request::{
        GrantRequest, LeaseRequest, LoginRequest, PageRequest, RequestBuilder, WatchRequest,
    },
};
use super::{
    BULK_TIMEOUT, Compare, Done, Etcd, Lease, LeaseId, Op, Read, Revision, Row, Space, WatchEnd,
};
use crate::{cluster::store::lock, store::Error};

const CONNECT_TIMEOUT: Duration = Duration::from_millis(500);
const CONNECTIONS: usize = 64;
/// etcd's default `--max-txn-ops`.
const MAX_READS: usize = 128;
const READERS: usize = 4;
const PAGE_ROWS: usize = 5_000;
const BULK_REQUEST_BYTES: usize = 64 << 10;
const MAX_REPLY_BYTES: u64 = 1 << 30;
const MAX_ERROR_BYTES: u64 = 64 << 10;
const MAX_METRICS_BYTES: u64 = 16 << 20;
const LOGIN_PATH: &str = "auth/authenticate";
/// A watch on a dead connection cannot be interrupted, so each one ends by itself.
const WATCH_LIFETIME: Duration = Duration::from_secs(300);

/// How to reach etcd.
pub(crate) struct Access {
    pub endpoints: Vec<String>,
    pub prefix: String,
    pub tls: TlsConfig,
    /// User and password.
    pub login: Option<(String, Zeroizing<String>)>,
    pub timeout: Duration,
}

/// The client that reaches a real etcd.
pub(crate) struct HttpEtcd {
    agent: Agent,
    access: Access,
    requests: RequestBuilder,
    /// Counts the moves from one endpoint to the next.
    endpoint_changes: AtomicUsize,
    token: Mutex<Option<Zeroizing<String>>>,
}

impl Etcd for HttpEtcd {
    fn timeout(&self) -> Duration {
        self.access.timeout
    }

    fn endpoint_changes(&self) -> usize {
        self.endpoint_changes.load(SeqCst)
    }

    fn transact(&self, compares: &[Compare], ops: &[Op]) -> Result<Option<Done>, Error> {
        self.run_transaction(compares, ops, None)
    }

    fn transact_within_quota(
        &self,
        compares: &[Compare],
        ops: &[Op],
        quota_probe: &str,
    ) -> Result<Option<Done>, Error> {
        self.run_transaction(compares, ops, Some(quota_probe))
    }

    fn space(&self) -> Result<Space, Error> {
        let endpoints = self.access.endpoints.iter();
        let measured = endpoints.filter_map(|endpoint| self.space_in_metrics(endpoint));
        match measured.max_by(|a, b| a.share().total_cmp(&b.share())) {
            Some(fullest) => Ok(fullest),
            None => self.space_in_status(),
        }
    }

    fn grant(&self, lifetime: Duration) -> Result<Lease, Error> {
        let request = encode(&GrantRequest {
            seconds: lifetime.as_secs(),
        })?;
        let reply = self.call("lease/grant", &request, self.timeout())?;
        Ok(Lease {
            id: LeaseId(reply.lease),
            lifetime: Duration::from_secs(reply.ttl.try_into().unwrap_or_default()),
        })
    }

    fn renew(&self, lease: LeaseId, timeout: Duration) -> Result<bool, Error> {
        let request = encode(&LeaseRequest { lease })?;
        let reply = self.call("lease/keepalive", &request, timeout)?;
        let result = reply.result.ok_or_else(|| {
            self.leave_endpoint(self.endpoint_changes());
            Error::Etcd("it did not renew the lease".into())
        })?;
        Ok(result.ttl > 0)
    }

    fn revoke(&self, lease: LeaseId) -> Result<(), Error> {
        let request = encode(&LeaseRequest { lease })?;
        self.call("lease/revoke", &request, self.timeout())
            .map(drop)
    }

    fn watch(
        &self,
        prefix: &str,
        after: Revision,
        take: &mut dyn FnMut(Vec<(Row, bool)>) -> bool,
    ) -> Result<WatchEnd, Error> {
        let request = encode(&WatchRequest::Create {
            range: self.requests.range(prefix, prefix),
            start_revision: after + 1,
        })?;
        let endpoint_number = self.endpoint_changes();
        let stream = self.open("watch", &request, WATCH_LIFETIME)?;
        for line in BufReader::new(stream.into_reader()).lines() {
            let Some(reply) = line.ok().and_then(|line| parse(line.as_bytes()).ok()) else {
                break;
            };
            if let Some(refusal) = reply.error {
                return Err(self.react_to(&refusal, endpoint_number));
            }
            let Some(message) = reply.result else { break };
            if message.compact_revision > 0 {
                return Ok(WatchEnd::Compacted);
            }
            if message.canceled {
                let refusal = Refusal::of_cancelled_watch(message.cancel_reason);
                return Err(self.react_to(&refusal, endpoint_number));
            }
            let changes = message.events.into_iter().map(|event| {
                let is_deletion = event.kind.is_some_and(|kind| kind == "DELETE");
                (event.kv.into_row(&self.access.prefix), is_deletion)
            });
            if !take(changes.collect()) {
                break;
            }
        }
        Ok(WatchEnd::Closed)
    }

    fn read(&self, reads: &[Read], timeout: Duration) -> Result<Vec<Vec<Row>>, Error> {
        if reads.len() <= MAX_READS {
            return self.read_serially(reads, timeout);
        }
        // etcd spends its time on JSON, which it parses for several requests at once.
        let share = reads.len().div_ceil(READERS).next_multiple_of(MAX_READS);
        thread::scope(|scope| {
            let start = |share| {
                let read = move || self.read_serially(share, timeout);
                (thread::Builder::new().spawn_scoped(scope, read), read)
            };
            let mut found = Vec::new();
            for (reader, read) in reads.chunks(share).map(start).collect::<Vec<_>>() {
                let answer = reader.ok().and_then(|reader| reader.join().ok());
                found.extend(answer.unwrap_or_else(read)?);
            }
            Ok(found)
        })
    }

    fn get(&self, key: &str, timeout: Duration) -> Result<(Row, Revision), Error> {
        let request = encode(&self.requests.key(key))?;
        let reply = self.call("kv/range", &request, timeout)?;
        let row = self.rows(reply.kvs).pop();
        Ok((row.unwrap_or_default(), reply.header.revision))
    }

    fn get_all(&self, prefix: &str) -> Result<(Vec<Row>, Revision), Error> {
        let mut rows = Vec::new();
        let mut revision = 0;
        let mut first = prefix.to_owned();
        loop {
            let request = encode(&PageRequest {
                range: self.requests.range(&first, prefix),
                limit: PAGE_ROWS,
                revision,
            })?;
            let page = self.call("kv/range", &request, self.timeout() * BULK_TIMEOUT)?;
            if revision == 0 {
                revision = page.header.revision;
            }
            let mut found = self.rows(page.kvs);
            let next = found.last().map(|last| format!("{}\0", last.key));
            rows.append(&mut found);
            match next {
                Some(next) if page.more => first = next,
                _ => return Ok((rows, revision)),
            }
        }
    }
}

impl HttpEtcd {
    pub(crate) fn new(access: Access) -> Self {
        let config = crate::tls::direct_agent(CONNECTIONS)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .tls_config(access.tls.clone());
        Self {
            agent: config.build().into(),
            requests: RequestBuilder {
                prefix: access.prefix.clone(),
            },
            access,
            endpoint_changes: 0.into(),
            token: None.into(),
        }
    }

    fn run_transaction(
        &self,
        compares: &[Compare],
        ops: &[Op],
        quota_probe: Option<&str>,
    ) -> Result<Option<Done>, Error> {
        let request = encode(&self.requests.transaction(compares, ops, quota_probe))?;
        let factor = if request.len() > BULK_REQUEST_BYTES {
            BULK_TIMEOUT
        } else {
            1
        };
        let reply = self.call("kv/txn", &request, self.timeout() * factor)?;
        if !reply.succeeded {
            return Ok(None);
        }
        let revision = reply.header.revision;
        let answers = reply.parts().flat_map(Reply::parts);
        let swapped = one_each(answers.map(|answer| answer.succeeded), ops.len())?;
        Ok(Some(Done { revision, swapped }))
    }

    fn read_serially(&self, reads: &[Read], timeout: Duration) -> Result<Vec<Vec<Row>>, Error> {
        let mut found = Vec::new();
        for reads in reads.chunks(MAX_READS) {
            let request = encode(&self.requests.reads(reads))?;
            let reply = self.call("kv/txn", &request, timeout)?;
            found.extend(one_each(
                reply.parts().map(|part| self.rows(part.kvs)),
                reads.len(),
            )?);
        }
        Ok(found)
    }

    fn rows(&self, found: Vec<KeyValue>) -> Vec<Row> {
        let prefix = &self.access.prefix;
        found.into_iter().map(|it| it.into_row(prefix)).collect()
    }

    /// Every version's metrics have the quota, and ask for no user.
    fn space_in_metrics(&self, endpoint: &str) -> Option<Space> {
        let get = self.agent.get(format!("{endpoint}/metrics")).config();
        let get = get.timeout_global(Some(self.timeout())).build();
        let mut body = get.call().ok()?.into_body();
        let text = body.with_config().limit(MAX_METRICS_BYTES).read_to_string();
        metrics::space(&text.ok()?)
    }

    /// For an etcd behind a proxy that passes on only the API. Some versions want the root role.
    fn space_in_status(&self) -> Result<Space, Error> {
        let unknown = |cause: &dyn std::fmt::Display| {
            Error::Etcd(format!("no member's /metrics has its quota, and {cause}"))
        };
        let status = self.call("maintenance/status", b"{}", self.timeout());
        let status = status.map_err(|error| unknown(&format_args!("its status fails: {error}")))?;
        if status.quota_bytes == 0 {
            return Err(unknown(&"neither has its status"));
        }
        Ok(Space {
            used: status.used_bytes.try_into().unwrap_or_default(),
            quota: status.quota_bytes.try_into().ok(),
        })
    }

    fn call(&self, path: &str, request: &[u8], timeout: Duration) -> Result<Reply, Error> {
        let endpoint_number = self.endpoint_changes();
        let reply = read(self.open(path, request, timeout)?)
            .inspect_err(|_| self.leave_endpoint(endpoint_number))?;
        match &reply.error {
            Some(refusal) => Err(self.react_to(refusal, endpoint_number)),
            None => Ok(reply),
        }
    }

    /// Tries again only while it is certain that no member has acted on the request: once after a
    /// new login, and once at each further endpoint.
    fn open(&self, path: &str, request: &[u8], timeout: Duration) -> Result<Body, Error> {
        let deadline = Instant::now() + timeout;
        let mut endpoints_left = self.access.endpoints.len().saturating_sub(1);
        let mut may_log_in = self.access.login.is_some() && path != LOGIN_PATH;
        loop {
            let token = self.token(path)?;
            let endpoint_number = self.endpoint_changes();
            let endpoint = self.endpoint(endpoint_number);
            let mut post = self
                .agent
                .post(format!("{endpoint}/v3/{path}"))
                .config()
                .timeout_global(Some(deadline.saturating_duration_since(Instant::now())))
                .build()
                // A member that has lost its leader then refuses at once, and ends its watches.
                .header("grpc-metadata-hasleader", "true");
            if let Some(token) = &token {
                post = post.header("authorization", token.as_str());
            }
            let (error, is_unserved) = match post.send(request) {
                Ok(response) if response.status().is_success() => return Ok(response.into_body()),
                Ok(response) => {
                    let status = response.status();
                    let mut body = response.into_body();
                    let body = body.with_config().limit(MAX_ERROR_BYTES).read_to_vec();
                    let refusal = Refusal::parse(status, &body.unwrap_or_default());
                    let error = self.react_to(&refusal, endpoint_number);
                    if refusal.kind() == RefusalKind::StaleToken && may_log_in {
                        may_log_in = false;
                        continue;
                    }
                    (error, refusal.kind() == RefusalKind::Unserved)
                }
                Err(error) => {
                    self.leave_endpoint(endpoint_number);
                    let cause = format!("{endpoint}: {}", cause_of(&error));
                    (Error::Etcd(cause), never_sent(&error))
                }
            };
            if !is_unserved || endpoints_left == 0 || Instant::now() >= deadline {
                return Err(error);
            }
            endpoints_left -= 1;
        }
    }

    /// Drops the token or leaves the endpoint if the refusal calls for that, and returns its error.
    fn react_to(&self, refusal: &Refusal, endpoint_number: usize) -> Error {
        let cause = format!("{}: {}", self.endpoint(endpoint_number), refusal.cause());
        match refusal.kind() {
            RefusalKind::StaleToken => {
                *lock(&self.token) = None;
                Error::Denied(cause)
            }
            RefusalKind::Denied => Error::Denied(cause),
            RefusalKind::Full => Error::Full,
            RefusalKind::Final => Error::Etcd(cause),
            RefusalKind::Unserved | RefusalKind::UnknownOutcome => {
                self.leave_endpoint(endpoint_number);
                Error::Etcd(cause)
            }
        }
    }

    fn endpoint(&self, endpoint_number: usize) -> &str {
        let endpoints = &self.access.endpoints;
        &endpoints[endpoint_number % endpoints.len()]
    }

    fn leave_endpoint(&self, endpoint_number: usize) {
        // Another thread may have moved on already.
        let _ = self.endpoint_changes.compare_exchange(
            endpoint_number,
            endpoint_number + 1,
            SeqCst,
            SeqCst,
        );
    }

    fn token(&self, path: &str) -> Result<Option<Zeroizing<String>>, Error> {
        let Some((name, password)) = &self.access.login else {
            return Ok(None);
        };
        if path == LOGIN_PATH {
            return Ok(None);
        }
        if let Some(token) = lock(&self.token).clone() {
            return Ok(Some(token));
        }
        let request = Zeroizing::new(encode(&LoginRequest { name, password })?);
        let token = Zeroizing::new(self.call(LOGIN_PATH, &request, self.timeout())?.token);
        Ok(Some(lock(&self.token).insert(token).clone()))
    }
}

fn encode(request: &impl Serialize) -> Result<Vec<u8>, Error> {
    serde_json::to_vec(request)
        .map_err(|error| Error::Etcd(format!("cannot encode a request: {error}")))
}

/// Checks that there is one answer for each operation that was asked.
fn one_each<T>(answers: impl Iterator<Item = T>, asked: usize) -> Result<Vec<T>, Error> {
    let answers = Vec::from_iter(answers);
    if answers.len() != asked {
        return Err(Error::Etcd("its reply does not match the request".into()));
    }
    Ok(answers)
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

/// Reads the first value, because a stream may go on with an error after its answer.
fn parse(json: &[u8]) -> Result<Reply, Error> {
    let mut values = serde_json::Deserializer::from_slice(json).into_iter();
    let first = values.next().and_then(Result::ok);
    first.ok_or_else(|| Error::Etcd("its reply is not etcd's v3 JSON".into()))
}
