//! The initiator's handling of a redirect under the Home KMS's policy (TS 33.180 5.2.8.3 to 5).

use std::collections::VecDeque;

use super::Provisioning;
use crate::{
    keys::UnixMillis,
    kms::{
        Error, Request, Role,
        redirect::{Choice, KmsList, Received},
        value::check_fresh,
    },
};

/// Of each kind. The oldest makes way.
const MAX_REMEMBERED: usize = 32;

#[derive(Clone, Debug, PartialEq)]
pub enum Decision {
    /// Send the key again under these KMSs.
    Retry(Choice),
    /// The Home KMS must answer first. Run the fetches that are due, and ask again.
    Pending,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Verdict {
    Awaited,
    Granted,
    Denied,
}

/// Questions to the Home KMS, and its answers.
#[derive(Clone, Debug, Default)]
struct Questions(VecDeque<(String, Verdict)>);

#[derive(Clone, Debug, Default)]
pub(super) struct Redirects {
    uploads: Questions,
    certificates: Questions,
}

impl Provisioning {
    /// Acts on the answer to a key that `initiator` sent to `receiver`. Asking again about the
    /// same document reports it only once.
    pub fn follow_redirect(
        &mut self,
        received: &Received,
        initiator: &str,
        receiver: &str,
        now: UnixMillis,
    ) -> Result<Decision, Error> {
        let (policy, redirect) = (self.policy(), received.redirect());
        if !policy.allow {
            return Err(Error::RedirectIgnored("the policy allows none"));
        }
        if received.is_signed() {
            check_fresh(redirect.time, now)?;
        } else if policy.require_signed {
            return Err(Error::RedirectIgnored("no trusted signer signed it"));
        }
        // Where identities were hidden it names UIDs, which have no scheme.
        let differs = |named: &str, actual| named.contains(':') && named != actual;
        if differs(&redirect.attempt.initiator, initiator)
            || differs(&redirect.attempt.receiver, receiver)
        {
            return Err(Error::RedirectIgnored("it is about other users"));
        }

        let online = self.sessions.iter().any(|kms| kms.role == Role::Home);
        let mut verdict = Verdict::Granted;
        if online && (policy.report || policy.hold) {
            verdict = self.redirects.uploads.ask(received.xml());
        }
        let mut certificate_awaited = false;
        if let KmsList::Only(uris) = &redirect.receiver_list
            && online
            && policy.request_certificates
        {
            for uri in uris
                .iter()
                .filter(|uri| self.holdings.domain(uri, now).is_none())
            {
                certificate_awaited |= self.redirects.certificates.ask(uri) == Verdict::Awaited;
            }
        }
        match (
            verdict,
            self.known_kmss(initiator, now).select(Some(redirect)),
        ) {
            (Verdict::Denied, _) if policy.hold => {
                Err(Error::RedirectIgnored("the Home KMS refused it"))
            }
            (Verdict::Awaited, _) if policy.hold => Ok(Decision::Pending),
            (_, Err(_)) if certificate_awaited => Ok(Decision::Pending),
            (_, choice) => choice.map(Decision::Retry),
        }
    }
}

impl Redirects {
    pub(super) fn unreported(&self) -> impl Iterator<Item = &String> {
        self.uploads.awaited()
    }

    pub(super) fn report(&mut self, xml: &str) {
        self.uploads.ask(xml);
    }

    pub(super) fn wanted_certificates(&self) -> impl Iterator<Item = &String> {
        self.certificates.awaited()
    }

    /// Lets a certificate that was refused or withdrawn be asked for again.
    pub(super) fn forget_denials(&mut self) {
        self.certificates
            .0
            .retain(|(_, verdict)| *verdict == Verdict::Awaited);
    }

    /// Records the KMS's answer. False if it gave none, so that the question stands.
    pub(super) fn settle(&mut self, request: &Request, result: &Result<(), Error>) -> bool {
        let (questions, subject) = match request {
            Request::Redirect(documents) => (&mut self.uploads, documents.first()),
            Request::Cert { kms_uri } => (&mut self.certificates, Some(kms_uri)),
            _ => return false,
        };
        let answer = match result {
            Ok(()) => Verdict::Granted,
            Err(Error::Refusal { code: 500..600, .. }) => return false,
            Err(
                Error::Refusal { .. }
                | Error::Status {
                    status: 403 | 404, ..
                }
                | Error::Challenged { status: 403, .. }
                | Error::Key(_),
            ) => Verdict::Denied,
            Err(_) => return false,
        };
        for (_, verdict) in questions
            .0
            .iter_mut()
            .filter(|(asked, _)| Some(asked) == subject)
        {
            *verdict = answer;
        }
        true
    }
}

impl Questions {
    fn ask(&mut self, subject: &str) -> Verdict {
        if let Some((_, verdict)) = self.0.iter().find(|(asked, _)| asked == subject) {
            return *verdict;
        }
        if self.0.len() >= MAX_REMEMBERED {
            self.0.pop_front();
        }
        self.0.push_back((subject.into(), Verdict::Awaited));
        Verdict::Awaited
    }

    fn awaited(&self) -> impl Iterator<Item = &String> {
        let open = self
            .0
            .iter()
            .filter(|(_, verdict)| *verdict == Verdict::Awaited);
        open.map(|(subject, _)| subject)
    }
}
