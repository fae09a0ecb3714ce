//! Known answers from RFC 6508 appendix A, and points that must be refused.

use super::{parameters::Fp, *};

const ID: &[u8] = b"2011-02\0tel:+447700900123\0";
const MASTER: &str = "aff429d35f84b110d094803b3595a6e2998bc99f";
const SSV: &str = "123456789abcdef0123456789abcdef0";
const Z_X: &str = "5958ef1b1679bf099b3a030df255aa6a23c1d8f143d4d23f753e69bd27a832f3\
     8cb4ad53ddef4260b0fe8bb45c4c1ff510effe300367a37b61f701d914aef097\
     24825fa0707d61a6dff4fbd7273566cdde352a0b04b7c16a78309be640697de7\
     47613a5fc195e8b9f328852a579db8f99b1d0034479ea9c5595f47c4b2f54ff2";
const Z_Y: &str = "1508d37514dcf7a8e143a6058c09a6bf2c9858ca37c258065ae6bf7532bc8b5b\
     63383866e0753c5ac0e72709f8445f2e6178e065857e0eda10f68206b63505ed\
     87e534fb2831ff957fb7dc619dae61301eeacc2fda3680ea4999258a833cea8f\
     c67c6d19487fb449059f26cc8aab655ab58b7cc796e24e9a394095754f5f8bae";
const RSK_X: &str = "93af67e5007ba6e6a80da793da300fa4b52d0a74e25e6e7b2b3d6ee9d18a9b5c\
     5023597bd82d8062d34019563ba1d25c0dc56b7b979d74aa50f29fbf11cc2c93\
     f5dfca615e609279f6175ceadb00b58c6bee1e7a2a47c4f0c456f05259a6fa94\
     a634a40dae1df593d4fecf688d5fc678be7efc6df3d6835325b83b2c6e69036b";
const RSK_Y: &str = "155f0a27241094b04bfb0bdfac6c670a65c325d39a069f03659d44ca27d3be8d\
     f311172b554160181cbe94a2a783320ced590bc42644702cf371271e496bf20f\
     588b78a1bc01ecbb6559934bdd2fb65d2884318a33d1a42adf5e33cc5800280b\
     28356497f87135bab9612a17260424409ac15fee996b744c332151235decb0f5";
const ENCAPSULATED: &str = "0444e8ad44ab8592a6a5a3ddca5cf896c718043606a01d650def37a01f37c228\
     c332fc317354e2c274d4daf8ad001054c76ce57971c6f4486d5723043261c506\
     ebf5be438f53de04f067c776e0dd3b71a6290133283725a532f21af145126dc1\
     d777ecc27be50835bd28098b8a73d9f801d893793a41ff5c49b87e79f2be4d56\
     ce557e134ad85bb1d4b9ce4f8be4b08a12babf55b1d6f1d7a638019ea28e15ab\
     1c9f76375fdd1210d4f4351b9a009486b7f3ed46c965ded2d80dade4f38c6721\
     d52c3ad103a10ebd2959248b4ef006836bf097448e6107c9edee9fb704823df1\
     99f832c905ae45f8a247a072d8ef729eabc5e27574b07739b34be74a532f747b\
     8689e0bc661aa1e91638e6acc84e496507";

static KMS: LazyLock<PubEncKey> = LazyLock::new(|| format!("04{Z_X}{Z_Y}").parse().unwrap());
static RECEIVER: LazyLock<Receiver> = LazyLock::new(|| Receiver::new(&KMS, ID, &rsk()).unwrap());

fn rsk() -> Secret<257> {
    format!("04{RSK_X}{RSK_Y}").parse().unwrap()
}

fn encapsulated() -> Encapsulated {
    Encapsulated(*decode_hex(ENCAPSULATED).unwrap())
}

/// The sum with (0, 0): still on the curve, but of order 2q.
fn outside_subgroup(point: &[u8]) -> [u8; 257] {
    let point = Point::from(Affine::decode(point).unwrap());
    let moved = point
        .combine(&Affine::default().into())
        .to_affine()
        .encode();
    assert!(Affine::decode(&moved).is_some());
    moved
}

#[test]
fn the_kms_issues_the_rfc_s_keys() {
    let master = MasterSecret::from_octets(&format!("{MASTER:0>256}").parse().unwrap()).unwrap();
    assert_eq!(master.public_key(), *KMS);
    assert_eq!(master.issue(ID), rsk());
}

#[test]
fn encapsulates_and_opens_as_the_rfc_does() {
    let key = SSV.parse().unwrap();
    assert_eq!(KMS.encapsulate(ID, &key), encapsulated());
    assert_eq!(RECEIVER.decapsulate(&encapsulated()), Some(key));
}

#[test]
fn altered_data_is_refused() {
    let original = encapsulated().0;
    let point = &original[..257];
    let negated = Affine::decode(point).unwrap().negated().encode();
    for other in [negated, outside_subgroup(point), Affine::default().encode()] {
        let mut data = encapsulated();
        data.0[..257].copy_from_slice(&other);
        assert_eq!(RECEIVER.decapsulate(&data), None);
    }
    for position in [0, 1, 256, 272] {
        let mut data = encapsulated();
        data.0[position] ^= 1;
        assert_eq!(RECEIVER.decapsulate(&data), None);
    }
}

#[test]
fn public_keys_are_checked() {
    let mut off_curve = KMS.octets();
    off_curve[200] ^= 1;
    let mut unreduced = Affine::default().encode();
    unreduced[1..129].copy_from_slice(&Fp::MODULUS.to_be_bytes());
    for octets in [&off_curve, &unreduced, &KMS.octets()[..256], &[]] {
        let error = KeyError::NotOnCurve("PubEncKey");
        assert_eq!(PubEncKey::from_octets(octets), Err(error));
    }
    for octets in [outside_subgroup(&KMS.octets()), Affine::default().encode()] {
        let error = KeyError::OutsideSubgroup("PubEncKey");
        assert_eq!(PubEncKey::from_octets(&octets), Err(error));
    }
}

#[test]
fn receiver_keys_are_checked() {
    let moved = Secret::new(outside_subgroup(rsk().expose()));
    assert_eq!(
        Receiver::new(&KMS, ID, &moved).err(),
        Some(KeyError::OutsideSubgroup("UserDecryptKey"))
    );
    assert_eq!(
        Receiver::new(&KMS, b"another", &rsk()).err(),
        Some(KeyError::NotIssued("UserDecryptKey"))
    );
}

#[test]
fn master_secrets_lie_between_2_and_q() {
    let accepted = [U1024::ONE, U1024::from_u8(2), Q - U1024::ONE, Q]
        .map(|z| MasterSecret::from_octets(&Secret::new(z.to_be_bytes().into())).is_ok());
    assert_eq!(accepted, [false, true, true, false]);
}
