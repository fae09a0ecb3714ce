use crate::xmlsec::{Element, Error, MAX_SIZE, decode, parse};

fn text_of(octets: &[u8]) -> Result<String, Error> {
    let text = decode(octets)?;
    let document = parse(&text)?;
    let value = Element::root(&document, &["urn:a"]).child("b")?.text()?;
    Ok(value.to_string())
}

#[test]
fn encodings_and_prefixes_read_alike() {
    let declared = |name| {
        format!(
            "<?xml version='1.0' encoding = '{name}'?>\r\n<p:a xmlns:p=' urn:a'><p:b>\r\n Zo<!-- -->ë </p:b></p:a>"
        )
    };
    let wide = declared("UTF-16");
    let little: Vec<u8> = wide.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Vec<u8> = wide.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for octets in [
        declared("utf-8").into_bytes(),
        format!("\u{feff}\n{}", declared("UTF-8")).into_bytes(),
        wide.into_bytes(),
        [&[0xff, 0xfe], &little[..]].concat(),
        [&[0xfe, 0xff], &big[..]].concat(),
        little,
        big,
        declared("ISO-8859-1").chars().map(|c| c as u8).collect(),
    ] {
        assert_eq!(text_of(&octets).unwrap(), "Zoë");
        assert!(decode(&octets).unwrap().to_uppercase().contains("'UTF-8'"));
    }
    assert_eq!(text_of(b"<a>\xeb</a>"), Err(Error::Encoding("UTF-8")));
    assert_eq!(
        text_of(declared("EBCDIC").as_bytes()),
        Err(Error::UnknownEncoding)
    );
}

#[test]
fn document_types_are_refused() {
    for xml in [
        "<!DOCTYPE a [<!ENTITY e 'x'>]><a>&e;</a>",
        "<!DOCTYPE a SYSTEM 'a.dtd'><a/>",
        "<?xml version='1.0'?><!-- --><!DOCTYPE a><a/>",
    ] {
        assert_eq!(parse(xml).unwrap_err(), Error::Dtd);
    }
    assert!(parse("<a><![CDATA[<!DOCTYPE a>]]><!-- <!DOCTYPE a> --></a>").is_ok());
}

#[test]
fn each_limit_is_exact_and_named() {
    let nested = |n: usize| "<a b='/>'>".repeat(n) + &"</a>".repeat(n);
    let attributes = |prefix: &str, n| {
        (0..n)
            .map(|i| format!(" {prefix}a{i}='u'"))
            .collect::<String>()
    };
    type Make<'a> = &'a dyn Fn(usize) -> String;
    let cases: [(Make, usize, &str); 6] = [
        (&nested, 32, "levels of nesting"),
        (
            &|n| format!("<a{}/>", attributes("", n)),
            64,
            "attributes on one element",
        ),
        (
            &|n| format!("<a xmlns='u'><b{}/></a>", attributes("xmlns:", n - 1)),
            64,
            "namespace declarations in scope",
        ),
        (
            &|n| format!("<a xmlns='{}'/>", "u".repeat(n)),
            256,
            "octets in a namespace declaration",
        ),
        (
            &|n| format!("<a>{}</a>", "<b/>".repeat(n - 2)),
            50_000,
            "nodes",
        ),
        (
            &|n| format!("<a>{}</a>", " ".repeat(n - 7)),
            MAX_SIZE,
            "octets",
        ),
    ];
    for (make, limit, what) in cases {
        assert!(parse(&make(limit)).is_ok(), "{what}");
        assert_eq!(
            parse(&make(limit + 1)).unwrap_err(),
            Error::Limit { what, limit }
        );
    }
}

#[test]
fn repeated_and_foreign_children_are_not_read() {
    assert_eq!(
        text_of(b"<a xmlns='urn:a'><b/><b/></a>"),
        Err(Error::Repeated("b"))
    );
    let foreign = text_of(b"<a xmlns='urn:a'><b xmlns='urn:c'/></a>").unwrap_err();
    assert_eq!(
        foreign.to_string(),
        "the XML has no <b> in the namespace urn:a"
    );
}
