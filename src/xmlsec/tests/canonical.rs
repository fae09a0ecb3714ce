//! Cases modelled on the examples of Canonical XML 1.0 section 3 and Exclusive XML
//! Canonicalization 1.0 section 2.2.

use crate::xmlsec::{Element, c14n::Method, parse};

const EXCLUSIVE: &str = "<m Algorithm='http://www.w3.org/2001/10/xml-exc-c14n#'/>";
const INCLUSIVE: &str = "<m Algorithm='http://www.w3.org/TR/2001/REC-xml-c14n-20010315'/>";

fn canonical(method: &str, xml: &str, apex: Option<&str>) -> String {
    let (method, document) = (parse(method).unwrap(), parse(xml).unwrap());
    let apex = apex.map_or(document.root(), |name| {
        let mut nodes = document.descendants();
        nodes.find(|node| node.tag_name().name() == name).unwrap()
    });
    let method = Method::read(Element::root(&method, &[])).unwrap();
    method.apply(apex, None).unwrap().to_string()
}

#[test]
fn instructions_and_comments_outside_the_root() {
    let xml = "<?xml version=\"1.0\"?>\n\n<?xml-stylesheet   href=\"doc.xsl\"\r\n   type=\"text/xsl\"   ?>\n\n\
        <doc>Hello, world!<!-- Comment 1 --></doc>\n\n<?pi-without-data     ?>\n\n<!-- Comment 2 -->\n";
    let start = "<?xml-stylesheet href=\"doc.xsl\"\n   type=\"text/xsl\"   ?>\n<doc>Hello, world!";
    assert_eq!(
        canonical(INCLUSIVE, xml, None),
        format!("{start}</doc>\n<?pi-without-data?>")
    );
    assert_eq!(
        canonical(&INCLUSIVE.replace("'/>", "#WithComments'/>"), xml, None),
        format!("{start}<!-- Comment 1 --></doc>\n<?pi-without-data?>\n<!-- Comment 2 -->")
    );
}

#[test]
fn tags_attributes_and_namespaces() {
    let xml = r#"<doc><e1   /><e5 a:attr="out" b:attr="sorted" attr2="all" attr="I'm"
        xmlns:b="http://www.ietf.org" xmlns:a="http://www.w3.org" xmlns="http://example.org"/><e6
        xmlns="" xmlns:a="http://www.w3.org"><e7 xmlns="http://www.ietf.org"><e8 xmlns=""
        xmlns:a="http://www.w3.org"><e9 xmlns="" xmlns:a="http://www.ietf.org"/></e8></e7></e6></doc>"#;
    let expected = concat!(
        r#"<doc><e1></e1><e5 xmlns="http://example.org" xmlns:a="http://www.w3.org" "#,
        r#"xmlns:b="http://www.ietf.org" attr="I'm" attr2="all" b:attr="sorted" a:attr="out"></e5>"#,
        r#"<e6 xmlns:a="http://www.w3.org"><e7 xmlns="http://www.ietf.org"><e8 xmlns="">"#,
        r#"<e9 xmlns:a="http://www.ietf.org"></e9></e8></e7></e6></doc>"#
    );
    assert_eq!(canonical(INCLUSIVE, xml, None), expected);
}

#[test]
fn character_references() {
    let xml = concat!(
        r#"<doc><text>First line&#x0d;&#10;Second line</text><c><![CDATA[value>"0" && value<"10"]]></c>"#,
        r#"<norm attr=' &apos;   &#x20;&#13;&#xa;&#9;   &apos; "'/></doc>"#
    );
    let expected = concat!(
        "<doc><text>First line&#xD;\nSecond line</text>",
        r#"<c>value&gt;"0" &amp;&amp; value&lt;"10"</c>"#,
        r#"<norm attr=" '    &#xD;&#xA;&#x9;   ' &quot;"></norm></doc>"#
    );
    assert_eq!(canonical(INCLUSIVE, xml, None), expected);
}

#[test]
fn only_the_inclusive_form_takes_in_the_context() {
    let xml = concat!(
        r#"<n2:pdu xmlns:n1="http://example.com" xmlns:n2="http://foo.example" xml:lang="fr" "#,
        r#"xml:space="retain"><n1:elem2 xmlns:n1="http://example.net" xml:lang="en">"#,
        r#"<n3:stuff xmlns:n3="ftp://example.org"/></n1:elem2></n2:pdu>"#
    );
    let expect = |method: &str, middle: &str| {
        let content = r#"<n3:stuff xmlns:n3="ftp://example.org"></n3:stuff>"#;
        assert_eq!(
            canonical(method, xml, Some("elem2")),
            format!(r#"<n1:elem2 xmlns:n1="http://example.net" {middle}>{content}</n1:elem2>"#)
        );
    };
    expect(
        INCLUSIVE,
        r#"xmlns:n2="http://foo.example" xml:lang="en" xml:space="retain""#,
    );
    expect(EXCLUSIVE, r#"xml:lang="en""#);
    let list = "><InclusiveNamespaces xmlns='http://www.w3.org/2001/10/xml-exc-c14n#' PrefixList='n2'/></m>";
    expect(
        &EXCLUSIVE.replace("/>", list),
        r#"xmlns:n2="http://foo.example" xml:lang="en""#,
    );
}
