<?xml version="1.0" encoding="UTF-8"?>
<info xmlns="urn:a" xmlns:x="urn:x" xml:lang="en"><user type="Normal"><id>sip:bob@example.org</id></user><!-- c --><x:note><![CDATA[a<b]]>&#13;</x:note><?p v?><entry uri='sip:fire@example.org'/></info>
