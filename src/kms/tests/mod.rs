mod documents;
mod https;
mod interop;
mod provisioning;
mod redirect_policy;
mod redirects;

use std::sync::Arc;

use tempfile::TempDir;

use super::{
    Error, Next, Provisioning, Request, Response, Role, Session, Settings,
    lab::{Credentials, Lab},
    redirect::{Attempt, KmsList, Received, Redirect},
};
use crate::{
    keys::UnixMillis,
    mikey::{KeyPeriods, UidEncoding},
    xmlsec::TrustedSigners,
};

const SERVER: &str = "sip:server@example.org";
const BOB: &str = "sip:bob@partner.org";
const HOME: &str = "kms.example.org";
const PARTNER: &str = "kms.partner.org";
const HOUR: u64 = 3_600_000;
/// Midnight on 1 January 2026, when a daily key period begins.
const START: u64 = 1_767_225_600_000;
const PERIOD: u64 = 46_021;

fn at(hours: u64) -> UnixMillis {
    UnixMillis(START + hours * HOUR)
}

/// A lab KMS with daily keys, and an account on it for [`SERVER`].
struct Kms {
    lab: Arc<Lab>,
    credentials: Credentials,
    folder: TempDir,
}

impl Kms {
    fn new(uri: &str, protected: bool) -> Self {
        Self::with_encoding(uri, protected, UidEncoding::Raw)
    }

    fn with_encoding(uri: &str, protected: bool, encoding: UidEncoding) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let periods = KeyPeriods::new(86_400, 0).unwrap();
        let lab = Arc::new(Lab::create(folder.path(), uri, periods, encoding).unwrap());
        let credentials = lab.add_user(SERVER, &[], protected).unwrap();
        Self {
            lab,
            credentials,
            folder,
        }
    }

    fn session(&self, role: Role) -> Session {
        Session {
            kms_uri: self.lab.domain().kms_uri.clone(),
            role,
            user: SERVER.into(),
            protection: self.credentials.protection.clone(),
        }
    }

    fn settings(&self) -> Settings {
        Settings {
            identities: vec![SERVER.into()],
            online: vec![self.session(Role::Home)],
            ..Settings::default()
        }
    }

    fn certificate(&self) -> Vec<u8> {
        std::fs::read(self.lab.certificate_file()).unwrap()
    }

    fn exchange(
        &self,
        session: &Session,
        request: &Request,
        now: UnixMillis,
    ) -> Result<Response, Error> {
        let (sent, body) = session.prepare("https://kms", request, now)?;
        let reply = self
            .lab
            .answer(&self.credentials.token, &sent.url, body.as_bytes(), now);
        session.interpret(&sent, reply.status, reply.body.as_bytes())
    }

    /// The response as a user would save it in a file.
    fn document(&self, request: &Request, now: UnixMillis) -> String {
        let (sent, body) = self
            .session(Role::Home)
            .prepare("https://kms", request, now)
            .unwrap();
        self.lab
            .answer(&self.credentials.token, &sent.url, body.as_bytes(), now)
            .body
            .to_string()
    }
}

fn key_prov(time: UnixMillis) -> Request {
    Request::KeyProv {
        uri: Some(SERVER.into()),
        time: Some(time.into()),
    }
}

/// Runs all that is due, and names the requests. A KMS that is not in `reachable` is down.
fn run(state: &mut Provisioning, reachable: &[&Kms], now: UnixMillis) -> Vec<&'static str> {
    let mut names = Vec::new();
    while let Next::Fetch(fetch) = state.next(now) {
        let kms = reachable
            .iter()
            .find(|kms| kms.lab.domain().kms_uri == fetch.session.kms_uri);
        let outcome = match kms {
            Some(kms) => kms.exchange(&fetch.session, &fetch.request, now),
            None => Err(Error::Transport("down".into())),
        };
        state.complete(&fetch, outcome, now).ok();
        names.push(fetch.request.name());
        assert!(names.len() < 20, "{names:?}");
    }
    names
}

fn only(uris: &[&str]) -> KmsList {
    KmsList::Only(uris.iter().map(|&uri| uri.into()).collect())
}

fn redirect(initiator_list: KmsList, receiver_list: KmsList) -> Redirect {
    Redirect {
        time: at(0),
        creator: BOB.into(),
        attempt: Attempt {
            initiator: SERVER.into(),
            initiator_kms: HOME.into(),
            receiver: BOB.into(),
            receiver_kms: HOME.into(),
        },
        initiator_list,
        receiver_list,
        embedded: None,
    }
}

fn unsigned(redirect: &Redirect) -> Received {
    Received::read(
        redirect.to_xml(None).unwrap().as_bytes(),
        &TrustedSigners::default(),
    )
    .unwrap()
}
