//! The initiator's choice of KMSs (TS 33.180 5.2.8.2.5).

use serde::Serialize;
use utoipa::ToSchema;

use super::{KmsList, Redirect};
use crate::kms::Error;

/// The KMSs that an entity can use now.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct KnownKmss {
    /// `None` while it has no keys from its Home KMS.
    pub home: Option<String>,
    /// The others from which it has keys.
    pub migration: Vec<String>,
    /// Those of which it has only the certificate.
    pub external: Vec<String>,
    /// Local policy: these are chosen first, in this order.
    pub preferred: Vec<String>,
}

/// IDRkmsi and IDRkmsr for the next MIKEY message.
#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
pub struct Choice {
    pub initiator_kms: String,
    pub receiver_kms: String,
}

impl KnownKmss {
    /// Without a redirect, both lists are ANY.
    pub fn select(&self, redirect: Option<&Redirect>) -> Result<Choice, Error> {
        let initiator = redirect.map(|from| (&from.initiator_list, &from.attempt.initiator_kms));
        let receiver = redirect.map(|from| (&from.receiver_list, &from.attempt.receiver_kms));
        Ok(Choice {
            initiator_kms: self
                .pick(self.own(), initiator)
                .ok_or(Error::NoCommonKms("initiator"))?,
            receiver_kms: self
                .pick(self.all(), receiver)
                .ok_or(Error::NoCommonKms("receiver"))?,
        })
    }

    pub(super) fn own(&self) -> Vec<String> {
        self.home.iter().chain(&self.migration).cloned().collect()
    }

    pub(super) fn all(&self) -> Vec<String> {
        [self.own(), self.external.clone()].concat()
    }

    fn pick(&self, usable: Vec<String>, answer: Option<(&KmsList, &String)>) -> Option<String> {
        let (reduced, unopposed) = match answer {
            Some((KmsList::Only(uris), _)) => (
                uris.iter()
                    .filter(|uri| usable.contains(uri))
                    .cloned()
                    .collect(),
                None,
            ),
            // Keeping what nobody objected to stops two proxies from undoing each other's redirects.
            Some((KmsList::Any, tried)) => (usable, Some(tried)),
            None => (usable, None),
        };
        let mut order = unopposed
            .into_iter()
            .chain(&self.preferred)
            .chain(&self.home)
            .chain(&reduced);
        order.find(|uri| reduced.contains(uri)).cloned()
    }
}
