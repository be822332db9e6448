<?xpacket begin="{{ "\ufeff" }}" id="W5M0MpCehiHzreSzNTczkc9d"?>
{% set namespace = "urn:factur-x:pdfa:CrossIndustryDocument:invoice:1p0#" %}
{% set properties = {"DocumentType": "INVOICE", "DocumentFileName": file_name, "Version": "1.0", "ConformanceLevel": "EN 16931"} %}
<x:xmpmeta xmlns:x="adobe:ns:meta/">
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<rdf:Description rdf:about="" xmlns:pdfaid="http://www.aiim.org/pdfa/ns/id/">
<pdfaid:part>3</pdfaid:part><pdfaid:conformance>B</pdfaid:conformance>
</rdf:Description>
<rdf:Description rdf:about="" xmlns:dc="http://purl.org/dc/elements/1.1/" xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmlns:pdf="http://ns.adobe.com/pdf/1.3/">
<dc:title><rdf:Alt><rdf:li xml:lang="x-default">{{ title }}</rdf:li></rdf:Alt></dc:title>
<xmp:CreateDate>{{ invoice.issued_at.isoformat(timespec="seconds") }}</xmp:CreateDate>
<pdf:Producer>fairamp</pdf:Producer>
</rdf:Description>
<rdf:Description rdf:about="" xmlns:fx="{{ namespace }}">
{% for name, value in properties.items() %}
<fx:{{ name }}>{{ value }}</fx:{{ name }}>
{% endfor %}
</rdf:Description>
{# PDF/A wants each property described that it does not define itself. #}
<rdf:Description rdf:about="" xmlns:pdfaExtension="http://www.aiim.org/pdfa/ns/extension/" xmlns:pdfaSchema="http://www.aiim.org/pdfa/ns/schema#" xmlns:pdfaProperty="http://www.aiim.org/pdfa/ns/property#">
<pdfaExtension:schemas><rdf:Bag><rdf:li rdf:parseType="Resource">
<pdfaSchema:schema>Factur-X PDFA Extension Schema</pdfaSchema:schema>
<pdfaSchema:namespaceURI>{{ namespace }}</pdfaSchema:namespaceURI>
<pdfaSchema:prefix>fx</pdfaSchema:prefix>
<pdfaSchema:property><rdf:Seq>
{% for name in properties %}
<rdf:li rdf:parseType="Resource"><pdfaProperty:name>{{ name }}</pdfaProperty:name><pdfaProperty:valueType>Text</pdfaProperty:valueType><pdfaProperty:category>external</pdfaProperty:category><pdfaProperty:description>{{ name }}</pdfaProperty:description></rdf:li>
{% endfor %}
</rdf:Seq></pdfaSchema:property>
</rdf:li></rdf:Bag></pdfaExtension:schemas>
</rdf:Description>
</rdf:RDF>
</x:xmpmeta>
<?xpacket end="r"?>
