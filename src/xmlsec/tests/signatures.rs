use super::{INFO, certificate_and_key, csk, selection, signer_and_trust, spk};
use crate::xmlsec::{
    Body, Error, SigningIdentity, parse, sign_document, signature::Verifier, verify_document,
    write::base64,
};

const DOCUMENT: &str = "<w xmlns='urn:a' xml:lang='en'><m Id='doc'><v>1</v></m></w>";
const CONTENT: &str = "<m xmlns=\"urn:a\" Id=\"doc\" xml:lang=\"en\"><v>1</v></m>";

fn signed() -> String {
    sign_document(DOCUMENT, "doc", &csk().integrity)
        .unwrap()
        .to_string()
}

fn verify(xml: &str, verifier: &impl Verifier) -> Result<String, Error> {
    verify_document(&parse(xml)?, verifier).map(|content| content.to_string())
}

fn body<'a>(content_id: &'a str, content: &'a str) -> Body<'a> {
    let content = content.as_bytes();
    Body {
        content_id,
        content,
    }
}

#[test]
fn no_changed_octet_changes_what_is_handed_out() {
    let (xml, key) = (signed(), csk().integrity);
    assert_eq!(verify(&xml, &key).unwrap(), CONTENT);
    for position in 0..xml.len() {
        let mut altered = xml.clone().into_bytes();
        altered[position] ^= 1;
        if let Ok(content) = verify(str::from_utf8(&altered).unwrap(), &key) {
            assert!(position > xml.find("</SignatureValue>").unwrap());
            assert_eq!(content, CONTENT);
        }
    }
    assert_eq!(verify(DOCUMENT, &key), Err(Error::Unsigned));
    assert_eq!(verify(&xml, &spk().integrity), Err(Error::Refused));
}

#[test]
fn signature_wrapping_yields_nothing_forged() {
    let (xml, key) = (signed(), csk().integrity);
    let genuine = "<m Id='doc'><v>1</v></m>";
    let beside = xml.replace(genuine, &format!("<m><v>2</v></m>{genuine}"));
    assert_eq!(verify(&beside, &key).unwrap(), CONTENT);
    let forged = "<m Id='doc'><v>2</v></m>";
    for wrapped in [
        xml.replace(genuine, &format!("{forged}{genuine}")),
        xml.replace(genuine, &format!("{forged}<old>{genuine}</old>")),
        xml.replace(genuine, "<m><v>2</v></m>").replace(
            "</Signature>",
            &format!("<Object>{genuine}</Object></Signature>"),
        ),
        xml.replace("</Signature>", "<SignedInfo/></Signature>"),
    ] {
        assert_eq!(verify(&wrapped, &key), Err(Error::Refused), "{wrapped}");
    }
}

#[test]
fn a_truncated_hmac_is_refused() {
    let xml = signed();
    let (_, rest) = xml.split_once("<SignatureValue>").unwrap();
    let (value, _) = rest.split_once('<').unwrap();
    for short in ["", &value[..24], &base64([0; 32])] {
        assert_eq!(
            verify(&xml.replace(value, short), &csk().integrity),
            Err(Error::Refused)
        );
    }
}

#[test]
fn ecdsa_is_trusted_by_pinned_key_not_by_the_enclosed_certificate() {
    let ((signer, trust), (_, other_trust)) = (signer_and_trust(), signer_and_trust());
    let xml = sign_document(DOCUMENT, "doc", &signer).unwrap();
    assert_eq!(verify(&xml, &trust).unwrap(), CONTENT);
    assert_eq!(verify(&xml, &other_trust), Err(Error::Refused));
    assert_eq!(verify(&signed(), &trust), Err(Error::Refused));
    let ((certificate, _), (_, key)) = (certificate_and_key(), certificate_and_key());
    let mismatch = SigningIdentity::from_pem(certificate.as_bytes(), key.as_bytes());
    assert!(
        mismatch
            .unwrap_err()
            .to_string()
            .contains("does not belong")
    );
}

#[test]
fn bodies_and_signatures_must_match_one_to_one() {
    let (a, b) = (
        body("<a%1@example.org>", INFO),
        body("b@example.org", "<b/>"),
    );
    let signatures = csk().sign(&[a, b]).unwrap();
    assert!(signatures.contains("URI=\"cid:a%251@example.org\""));
    let verify = |bodies: &[Body]| csk().verify(signatures.as_bytes(), bodies);
    assert_eq!(verify(&[b, body("cid:a%251@example.org", INFO)]), Ok(()));
    for bodies in [
        &[a][..],
        &[a, b, body("c", "<c/>")],
        &[a, body(b.content_id, "<b />")],
        &[body(a.content_id, "<b/>"), body(b.content_id, INFO)],
    ] {
        assert_eq!(verify(bodies), Err(Error::Refused));
    }
    assert!(matches!(verify(&[a, a]), Err(Error::Usage(_))));
    assert!(matches!(verify(&[]), Err(Error::Usage(_))));
    for signatures in ["<signatures/>", "<", &spk().sign(&[a]).unwrap()] {
        assert_eq!(
            csk().verify(signatures.as_bytes(), &[a]),
            Err(Error::Refused)
        );
    }
}

#[test]
fn a_message_moves_to_the_next_hop() {
    let xml = csk().encrypt(INFO.as_bytes(), &selection()).unwrap().xml;
    let signatures = csk().sign(&[body("a", &xml)]).unwrap();
    let forward = |xml| csk().reprotect_signed(signatures.as_bytes(), &[body("a", xml)], &spk());
    let (moved, renewed) = forward(&xml).unwrap();
    assert_eq!(
        spk().verify(renewed.as_bytes(), &[body("a", &moved[0].xml)]),
        Ok(())
    );
    assert_eq!(*spk().decrypt(moved[0].xml.as_bytes()).unwrap().xml, INFO);
    assert_eq!(forward(INFO).err(), Some(Error::Refused));
}

#[test]
fn a_signature_that_is_padded_beyond_the_limits_is_refused_though_it_holds() {
    let bodies = [body("a", INFO)];
    let signatures = csk().sign(&bodies).unwrap();
    // Comments change no canonical form, so only a limit can refuse these.
    let pad = |xml: &str, end: &str, count| xml.replace(end, &("<!---->".repeat(count) + end));
    for (end, within, beyond) in [("</SignedInfo>", 1000, 1024), ("</KeyInfo>", 2000, 2048)] {
        let verify = |count| csk().verify(pad(&signatures, end, count).as_bytes(), &bodies);
        assert_eq!(verify(within), Ok(()));
        assert_eq!(verify(beyond), Err(Error::Refused));
    }
    let enveloped = |count| verify(&pad(&signed(), "</SignedInfo>", count), &csk().integrity);
    assert!(enveloped(1000).is_ok());
    assert_eq!(enveloped(1024), Err(Error::Refused));
}
