//! A distributed key, and what is derived from it.

use hmac::Mac;

use super::{CsId, CsbId, KeyId, Purpose, Secret, Service, XmlKeyUse, kdf, prf};

/// A GMK, PCK, CSK, SPK, MKFC, MSCCK or MuSiK, with the values that came with it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Key {
    /// The key's ID. For a GMK it is the GMK-ID, not a GUK-ID.
    pub id: KeyId,
    /// What the key is for.
    pub purpose: Purpose,
    /// The key itself: MIKEY's traffic generating key.
    pub tgk: Secret<16>,
    /// The RAND of the MIKEY message that delivered the key.
    pub rand: Secret<16>,
    /// Replaces the CS-ID that the purpose implies.
    pub cs_id: Option<CsId>,
}

/// The input of SRTP's own key derivation.
#[derive(Clone, Debug, PartialEq)]
pub struct MasterKey {
    /// The SRTP master key.
    pub key: Secret<16>,
    /// The SRTP master salt.
    pub salt: Secret<12>,
}

/// Recognises key material under any name or ID, and reveals nothing about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Fingerprint(pub [u8; 16]);

impl Fingerprint {
    /// For an SRTP master key that was given as it is. This construction must never change either.
    pub(crate) fn of_master_key(key: &[u8]) -> Self {
        use sha2::Digest;
        let digest = sha2::Sha256::new_with_prefix(b"mcx-gateway master key")
            .chain_update(key)
            .finalize();
        Self(std::array::from_fn(|i| digest[i]))
    }
}

impl Key {
    /// A key with the CS-ID that its purpose implies.
    pub fn new(id: KeyId, purpose: Purpose, tgk: Secret<16>, rand: Secret<16>) -> Self {
        Self {
            id,
            purpose,
            tgk,
            rand,
            cs_id: None,
        }
    }

    /// The CS-ID for what one party sends. Only a PCK has one for each direction.
    pub fn cs_id(&self, service: Service, from_initiator: bool) -> CsId {
        let cs = self.cs_id.unwrap_or(self.purpose.cs_id(service));
        if self.purpose == Purpose::Pck && !from_initiator {
            cs.of_receiver()
        } else {
            cs
        }
    }

    /// The GUK-ID of `user` under this GMK: the GMK-ID XOR the User Salt (TS 33.180 5.2.3).
    pub fn guk_id(&self, user: &str) -> CsbId {
        CsbId(self.id.0 ^ kdf::user_salt(&self.tgk, user))
    }

    /// The CSB-ID for what `sender` sends. `None` for a GMK whose sender is unknown.
    pub fn csb_id(&self, sender: Option<&str>) -> Option<CsbId> {
        match self.purpose {
            Purpose::Gmk => sender.map(|user| self.guk_id(user)),
            _ => Some(self.id.into()),
        }
    }

    /// The SRTP master key and salt of one crypto session (RFC 3830 4.1.3).
    pub fn master_key(&self, cs: CsId, csb: CsbId) -> MasterKey {
        prf::master_key(&self.tgk, cs, csb, self.rand.expose())
    }

    /// What a peer gets by following TS 33.180's pointer to RFC 3830 4.1.4 in place of 4.1.3.
    /// Only for diagnosis.
    pub(crate) fn envelope_master_key(&self, csb: CsbId) -> MasterKey {
        prf::envelope_key(&self.tgk, csb, self.rand.expose())
    }

    /// The key of a regroup that is based on this GMK. That the GMK itself keys the derivation is
    /// unconfirmed.
    pub fn regroup_key(&self, seed: &Secret<16>, group: &str) -> Secret<16> {
        kdf::regroup_key(&self.tgk, self.id, seed, group)
    }

    /// Protects the key parameters of the I_MESSAGE that delivers this key under `csb`.
    pub(crate) fn payload_key(&self, csb: CsbId) -> Secret<16> {
        kdf::payload_key(&self.tgk, csb)
    }

    /// The key that protects `user`'s signalling XML under this CSK or SPK.
    pub(crate) fn xml_key(&self, user: &str, usage: XmlKeyUse) -> Secret<16> {
        kdf::xml_key(&self.tgk, self.id, user, usage)
    }

    /// Equal for any two keys that could yield the same master key, whatever their ID, purpose
    /// or CS-ID. The outgoing SRTCP index is kept under it.
    pub(crate) fn sending_fingerprint(&self) -> Fingerprint {
        self.fingerprint(&[b"send"])
    }

    /// Equal for two keys that accept the same packets. SRTCP replay state is kept under it.
    pub(crate) fn receiving_fingerprint(&self, service: Service) -> Fingerprint {
        self.fingerprint(&[
            b"receive",
            &self.id.0.to_be_bytes(),
            &[self.cs_id(service, true).0],
        ])
    }

    /// Stored state is filed under these values, so the construction must never change.
    fn fingerprint(&self, context: &[&[u8]]) -> Fingerprint {
        let mut mac = prf::keyed(&self.tgk)
            .chain_update(b"mcx-gateway fingerprint")
            .chain_update(self.rand.expose());
        context.iter().for_each(|part| mac.update(part));
        let output = mac.finalize().into_bytes();
        Fingerprint(std::array::from_fn(|i| output[i]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(id: u32) -> Key {
        Key {
            id: KeyId(id),
            purpose: KeyId(id).purpose().unwrap(),
            tgk: "000102030405060708090a0b0c0d0e0f".parse().unwrap(),
            rand: "101112131415161718191a1b1c1d1e1f".parse().unwrap(),
            cs_id: None,
        }
    }

    #[test]
    fn cs_ids_follow_table_e_1_3_1() {
        let of = |id, service, initiator| key(id).cs_id(service, initiator).0;
        for (service, expected) in [
            (Service::Mcptt, [0, 1, 4, 6, 6, 7]),
            (Service::Mcvideo, [2, 3, 5, 8, 8, 9]),
        ] {
            let uses = [
                (1, true),
                (1, false),
                (0, false),
                (2, false),
                (3, true),
                (6, true),
            ];
            assert_eq!(
                uses.map(|(tag, initiator)| of(tag << 28, service, initiator)),
                expected
            );
        }
        assert_eq!(KeyId(0x7000_0000).purpose(), None);
    }

    /// Expected values computed with Python's `hmac`.
    #[test]
    fn fingerprints_and_regroup_keys_are_stable() {
        assert_eq!(
            hex::encode(key(1).sending_fingerprint().0),
            "f0bd9217b1012300b5e45332d375fe74"
        );
        assert_eq!(
            hex::encode(key(1).receiving_fingerprint(Service::Mcptt).0),
            "a727df426b79ed697f8d9430b76de1b3"
        );
        let regroup = key(1).regroup_key(&Secret::new([7; 16]), "sip:regroup@example.org");
        assert_eq!(
            hex::encode(regroup.expose()),
            "ab3aef0efe6ac74881bab5eee32725a5"
        );
    }

    /// Expected values computed from TS 33.180 F.1.4 with another HMAC implementation.
    #[test]
    fn xml_keys_follow_f_1_4() {
        let derive = |usage| {
            let derived = key(0x2000_0001).xml_key("sip:alice@example.org", usage);
            hex::encode(derived.expose())
        };
        assert_eq!(
            derive(XmlKeyUse::Confidentiality),
            "cc31ea68d22862176f98a52e5a80ae68"
        );
        assert_eq!(
            derive(XmlKeyUse::Integrity),
            "91fdf6756fd52f67659100bbc7cb7bf6"
        );
    }

    #[test]
    fn the_sending_fingerprint_ignores_labels() {
        let relabelled = Key {
            cs_id: Some(CsId(6)),
            ..key(0x3000_0002)
        };
        assert_eq!(
            relabelled.sending_fingerprint(),
            key(0x2000_0001).sending_fingerprint()
        );
    }
}
