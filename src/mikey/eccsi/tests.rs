//! Known answers from RFC 6507 appendix A.

use rand::{SeedableRng, rngs::StdRng};

use super::*;

const ID: &[u8] = b"2011-02\0tel:+447700900123\0";
const MESSAGE: &[u8] = b"message\0";
const KPAK: &str = "0450d4670bde75244f28d2838a0d25558a7a72686d4522d4c8273fb6442aebfa\
     93dbdd37551afd263b5dfd617f3960c65a8c298850ff99f20366dce7d4367217\
     f4";
const SSK: &str = "23f374ae1f4033f3e9dbddaaef20f4cf0b86bbd5a138a5ae9e7e006b34489a0d";
const SIGNATURE: &str = "269d4c8fdeb66a74e4ef8c0d5dcc597ddfe6029c2affc4936008cd2cc1045d81\
     e09b528d0ef8d6df1aa3ecbf80110cfcec9fc68252cebb679f4134846940ccfd\
     04758a142779be89e829e71984cb40ef758cc4ad775fc5b9a3e1c8ed52f6fa36\
     d9a79d247692f4eda3a6bdab77d6aa6474a464ae4934663c5265ba7018ba091f\
     79";

fn signature() -> Signature {
    Signature(*decode_hex(SIGNATURE).unwrap())
}

fn pvt() -> [u8; 65] {
    *signature().0.last_chunk().unwrap()
}

fn kpak() -> PubAuthKey {
    KPAK.parse().unwrap()
}

fn signer(identifier: &[u8]) -> Result<Signer, KeyError> {
    Signer::new(&kpak(), identifier, &SSK.parse().unwrap(), &pvt())
}

#[test]
fn the_kms_issues_the_rfc_s_keys() {
    let master = MasterSecret(Scalar::from(0x12345_u64).into());
    assert_eq!(master.public_key(), kpak());
    let issued = master.issue_with(ID, &Scalar::from(0x23456_u64));
    assert_eq!(issued, Some((SSK.parse().unwrap(), pvt())));
}

#[test]
fn signs_and_verifies_as_the_rfc_does() {
    let j = Scalar::from(0x34567_u64);
    assert_eq!(
        signer(ID).unwrap().sign_with(MESSAGE, &j),
        Some(signature())
    );
    assert!(kpak().verify(ID, MESSAGE, &signature()));
    assert!(!kpak().verify(ID, b"massage\0", &signature()));
    assert!(!kpak().verify(b"another", MESSAGE, &signature()));
}

#[test]
fn another_identity_s_key_is_refused() {
    let error = signer(b"another").err();
    assert_eq!(error, Some(KeyError::NotIssued("UserSigningKeySSK")));
}

#[test]
fn degenerate_signatures_are_refused() {
    for (range, octet) in [
        (0..32, 0),
        (32..64, 0),
        (0..64, 0),
        (32..64, 0xff),
        (65..129, 0),
    ] {
        let mut forged = signature();
        forged.0[range].fill(octet);
        assert!(!kpak().verify(ID, MESSAGE, &forged));
    }
}

#[test]
fn a_generator_that_repeats_itself_does_not_repeat_j() {
    let signer = signer(ID).unwrap();
    let [first, second] =
        [b"one", b"two"].map(|message| signer.sign(message, &mut StdRng::seed_from_u64(1)));
    assert_ne!(first.0[..32], second.0[..32]);
    assert!(kpak().verify(ID, b"two", &second));
}
