//! Finds `[mikey]` settings that contradict each other or would have no effect.

use super::settings::{KmsSettings, MikeySettings};
use crate::{
    control::{Error, spec::within},
    kms::Role,
};

impl MikeySettings {
    pub(super) fn validate(&self) -> Result<(), Error> {
        within("clock_window_s", self.clock_window_s, 1..=86_400)?;
        within("refresh_s", self.refresh_s, 1..=u32::MAX)?;
        let is_uri = |uri: &String| uri.contains(':') && !uri.contains(char::is_whitespace);
        if !(1..=4).contains(&self.identity.len()) || !self.identity.iter().all(is_uri) {
            let cause = "give one to four URIs like sip:mcptt@example.org";
            return Err(Error::invalid("identity", cause));
        }
        for (purpose, patterns) in self.issuers.by_purpose() {
            check_patterns(&purpose.to_string().to_lowercase(), patterns)
                .map_err(|error| error.under(["issuers"]))?;
        }
        for (position, kms) in self.kms.iter().enumerate() {
            kms.validate(&self.kms[..position])
                .map_err(|error| error.under(["kms", &position.to_string()]))?;
        }
        let home_is_online = |kms: &KmsSettings| kms.role == Role::Home && kms.url.is_some();
        if self.redirect_policy.hold && !self.kms.iter().any(home_is_online) {
            let cause = "hold needs a Home KMS with a url";
            return Err(Error::invalid("redirect_policy", cause));
        }
        if self.redirect_policy.require_signed && self.redirect_signers.is_none() {
            let cause = "require_signed needs redirect_signers";
            return Err(Error::invalid("redirect_policy", cause));
        }
        Ok(())
    }
}

impl KmsSettings {
    fn validate(&self, earlier: &[Self]) -> Result<(), Error> {
        check_patterns("speaks_for", self.speaks_for.as_deref().unwrap_or_default())?;
        let (external, online) = (self.role == Role::External, self.url.is_some());
        let has_access = self.token.is_some() || self.token_file.is_some() || self.proxy.is_some();
        let faults = [
            (
                earlier.iter().any(|other| other.uri == self.uri),
                "uri",
                "this KMS is listed twice",
            ),
            (
                self.role == Role::Home && earlier.iter().any(|other| other.role == Role::Home),
                "role",
                "only one KMS can be the Home KMS",
            ),
            (
                external && online,
                "url",
                "an External KMS is never asked; its certificate comes from the Home KMS or from files",
            ),
            (
                !external && !online && self.files.is_empty(),
                "url",
                "give this or files, or the gateway gets no keys from this KMS",
            ),
            (
                !online && has_access,
                "url",
                "a token or proxy is of no use without it",
            ),
            (
                self.ink.is_some() && self.trk.is_none(),
                "ink",
                "goes together with trk",
            ),
        ];
        let fault = faults.into_iter().find(|(found, ..)| *found);
        fault.map_or(Ok(()), |(_, field, cause)| {
            Err(Error::invalid(field, cause))
        })
    }
}

fn check_patterns(field: &str, patterns: &[String]) -> Result<(), Error> {
    let is_unfit = |pattern: &&String| {
        pattern.matches('*').count() > 1 || pattern.contains(char::is_whitespace)
    };
    patterns.iter().find(is_unfit).map_or(Ok(()), |pattern| {
        let cause = format!("{pattern:?} may have one `*` at most, and no white space");
        Err(Error::invalid(field, cause))
    })
}
