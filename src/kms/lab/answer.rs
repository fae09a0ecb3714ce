//! The lab KMS's answer to one request, apart from HTTP.

use base64::{Engine, engine::general_purpose::STANDARD};

use super::{Account, Lab, Report, State, digest};
use crate::{
    keys::UnixMillis,
    kms::{
        Certificate, Error, Header, KeyRecord, Material, Message, Protection, Renewal, Request,
        Response, SharedKey, redirect::Received,
    },
    mikey::{PeriodNumber, UserKeys},
    xmlsec::{self, Text},
};

const MAX_REPORTS: usize = 64;

pub struct Reply {
    pub status: u16,
    pub media_type: &'static str,
    pub body: Text,
}

impl Reply {
    pub(super) fn text(status: u16, text: impl ToString) -> Self {
        Self {
            status,
            media_type: "text/plain; charset=utf-8",
            body: Text::new(text.to_string()),
        }
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        match error {
            Error::File { .. } => {
                tracing::error!(%error, "the lab KMS cannot use its folder");
                Self::text(500, "the KMS cannot use its folder")
            }
            Error::Xml(xmlsec::Error::Refused | xmlsec::Error::Unsigned) => Self::text(401, error),
            _ => Self::text(400, error),
        }
    }
}

impl Lab {
    /// Answers a POST to `url`. It blocks on the disk and on issuing keys.
    pub fn answer(&self, token: &str, url: &str, body: &[u8], now: UnixMillis) -> Reply {
        let answer = |state: &mut State| {
            // Digests are compared, so timing reveals nothing of a token.
            let wanted = digest(token);
            let found = state
                .users
                .iter_mut()
                .find(|(_, account)| account.token_digest == wanted);
            let (user, account) =
                found.ok_or_else(|| Reply::text(401, "the access token is not known"))?;
            let request = Request::from_path(url)
                .ok_or_else(|| Reply::text(404, "there is no such request"))?;
            let mut header = Header {
                user: user.clone(),
                kms_uri: self.domain.kms_uri.clone(),
                time: now,
                url: url.into(),
            };
            let uploads = self.authenticate(account, &mut header, body)?;
            let protection = account.protection.clone();
            let message = self.message(state, &header, request, uploads);
            let renewal = match (&message, state.users.get_mut(&header.user)) {
                (Message::Init { .. } | Message::KeyProv(_), Some(account)) => account.offer(now),
                _ => Renewal::default(),
            };
            let status = match message {
                Message::Error { code, .. } => code as u16,
                _ => 200,
            };
            let body = Response { message, renewal }.to_xml(&header, protection.as_ref())?;
            Ok(Reply {
                status,
                media_type: "application/xml",
                body,
            })
        };
        self.folder.update(answer).unwrap_or_else(|refusal| refusal)
    }

    /// Checks the body, if there must be or is one, and gives the redirects in it.
    fn authenticate(
        &self,
        account: &mut Account,
        header: &mut Header,
        body: &[u8],
    ) -> Result<Vec<Received>, Error> {
        if body.is_empty() {
            return match account.protection {
                Some(_) => Err(xmlsec::Error::Unsigned.into()),
                None => Ok(Vec::new()),
            };
        }
        let under_offer = account
            .offered
            .as_ref()
            .and_then(|keys| Request::read_body(body, Some(keys)).ok());
        let adopted = under_offer.is_some();
        let (claimed, uploads) = under_offer
            .map_or_else(|| Request::read_body(body, account.protection.as_ref()), Ok)?;
        if account.protection.is_some() {
            claimed.check(header)?;
            header.url = claimed.url;
        }
        if adopted {
            account.protection = account.offered.take();
            let periods = self.domain.periods;
            account.renew_at = periods.end(periods.number_at(header.time));
        }
        Ok(uploads)
    }

    fn message(
        &self,
        state: &mut State,
        header: &Header,
        request: Request,
        uploads: Vec<Received>,
    ) -> Message {
        let cache = |number, certificates| Message::CertCache {
            number,
            certificates,
        };
        match request {
            Request::Init => Message::Init {
                certificates: vec![Certificate::of(&self.domain)],
                policy: state.policy,
            },
            Request::KeyProv { uri, time } => self.key_sets(
                &state.users[&header.user],
                header,
                uri,
                time.map(UnixMillis::from),
            ),
            Request::CertCache { known } => {
                let changed = state
                    .external
                    .values()
                    .filter(|_| known != Some(state.cache_number));
                cache(Some(state.cache_number), changed.cloned().collect())
            }
            Request::Cert { kms_uri } if kms_uri == self.domain.kms_uri => {
                cache(None, vec![Certificate::of(&self.domain)])
            }
            Request::Cert { kms_uri } => match state.external.get(&kms_uri) {
                Some(certificate) => cache(None, vec![certificate.clone()]),
                None => refusal(404, "there is no certificate for that KMS"),
            },
            Request::Redirect(_) => self.record(state, header, uploads),
        }
    }

    fn key_sets(
        &self,
        account: &Account,
        header: &Header,
        uri: Option<String>,
        time: Option<UnixMillis>,
    ) -> Message {
        let identities = std::iter::once(&header.user).chain(&account.aliases);
        let identities: Vec<_> = identities
            .filter(|&one| uri.as_ref().is_none_or(|uri| uri == one))
            .collect();
        let present = self.domain.periods.number_at(header.time);
        let period = time.map_or(present, |time| self.domain.periods.number_at(time));
        if identities.is_empty() {
            return refusal(403, "the token does not stand for that identity");
        }
        // Keys issued far ahead could not be revoked.
        if period.0.abs_diff(present.0) > 1 {
            return refusal(
                403,
                "keys are issued for the previous, present and next period only",
            );
        }
        let issue = |user: &String| self.issue(user, period, account.revoked);
        Message::KeyProv(identities.into_iter().map(issue).collect())
    }

    fn issue(&self, user: &str, period: PeriodNumber, revoked: bool) -> KeyRecord {
        let material = (!revoked).then(|| {
            let UserKeys { rsk, ssk, pvt, .. } =
                self.master
                    .issue(&self.domain, user, period, &mut rand::rng());
            Material { rsk, ssk, pvt }
        });
        KeyRecord {
            kms_uri: self.domain.kms_uri.clone(),
            user: user.into(),
            user_id: STANDARD.encode(self.domain.uid(user, period).0),
            period: period.0,
            valid_to: Some(UnixMillis(
                self.domain.periods.end(period).0.saturating_sub(1000),
            )),
            material,
        }
    }

    /// A redirect is accepted if it leaves the receiver a KMS that this domain permits.
    fn record(&self, state: &mut State, header: &Header, uploads: Vec<Received>) -> Message {
        if uploads.is_empty() {
            return refusal(400, "the upload holds no redirect response");
        }
        let mut all_accepted = true;
        for received in uploads {
            let redirect = received.redirect();
            let list = &redirect.receiver_list;
            let mut permitted = state
                .external
                .values()
                .filter(|certificate| certificate.is_valid(header.time));
            let accepted = list.accepts(&self.domain.kms_uri)
                || permitted.any(|one| list.accepts(&one.kms_uri));
            all_accepted &= accepted;
            state.reports.push(Report {
                at: header.time,
                user: header.user.clone(),
                creator: redirect.creator.clone(),
                attempt: redirect.attempt.clone(),
                accepted,
                xml: received.xml().into(),
            });
        }
        state
            .reports
            .drain(..state.reports.len().saturating_sub(MAX_REPORTS));
        match all_accepted {
            true => Message::Empty,
            false => refusal(403, "the redirect names no KMS that this domain permits"),
        }
    }
}

impl Account {
    /// A new TrK at the first contact, and then once in each key period.
    fn offer(&mut self, now: UnixMillis) -> Renewal {
        if self.offered.is_none() && now >= self.renew_at {
            self.offered = self.protection.clone().map(|present| Protection {
                trk: SharedKey::generate(),
                ..present
            });
        }
        Renewal {
            trk: self.offered.as_ref().map(|offered| offered.trk.clone()),
            ink: None,
        }
    }
}

fn refusal(code: u64, text: &str) -> Message {
    let text = text.into();
    Message::Error { code, text }
}
