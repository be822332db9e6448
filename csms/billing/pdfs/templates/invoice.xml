<?xml version="1.0" encoding="UTF-8"?>
{% macro day(name, value) %}
<ram:{{ name }}><udt:DateTimeString format="102">{{ value.isoformat()[:10].replace("-", "") }}</udt:DateTimeString></ram:{{ name }}>
{%- endmacro %}
{% macro address(party) %}
{% set lines = address_lines(party) %}
<ram:PostalTradeAddress>
{% for name, line in (("LineOne", lines[:1]), ("LineTwo", lines[1:2]), ("LineThree", lines[2:])) if line %}
<ram:{{ name }}>{{ line | join(", ") }}</ram:{{ name }}>
{% endfor %}
<ram:CountryID>{{ party.country }}</ram:CountryID>
</ram:PostalTradeAddress>
{%- endmacro %}
{% macro registration(scheme, number) %}
<ram:SpecifiedTaxRegistration><ram:ID schemeID="{{ scheme }}">{{ number.upper().replace(" ", "") }}</ram:ID></ram:SpecifiedTaxRegistration>
{%- endmacro %}
{% set seller, buyer = invoice.seller, invoice.buyer %}
<rsm:CrossIndustryInvoice xmlns:rsm="urn:un:unece:uncefact:data:standard:CrossIndustryInvoice:100" xmlns:ram="urn:un:unece:uncefact:data:standard:ReusableAggregateBusinessInformationEntity:100" xmlns:udt="urn:un:unece:uncefact:data:standard:UnqualifiedDataType:100">
<rsm:ExchangedDocumentContext>
  <ram:GuidelineSpecifiedDocumentContextParameter><ram:ID>urn:cen.eu:en16931:2017</ram:ID></ram:GuidelineSpecifiedDocumentContextParameter>
</rsm:ExchangedDocumentContext>
<rsm:ExchangedDocument>
  <ram:ID>{{ invoice.number }}</ram:ID>
  <ram:TypeCode>{{ 381 if invoice.kind == "credit-note" else 380 }}</ram:TypeCode>
  {{ day("IssueDateTime", invoice.issued_at) }}
</rsm:ExchangedDocument>
<rsm:SupplyChainTradeTransaction>
{% for line, session, category, quantity, unit_price, net in sums.lines %}
  <ram:IncludedSupplyChainTradeLineItem>
    <ram:AssociatedDocumentLineDocument>
      <ram:LineID>{{ loop.index }}</ram:LineID>
      {% if session and session.billid %}
      <ram:IncludedNote><ram:Content>{{ session.billid }}</ram:Content></ram:IncludedNote>
      {% endif %}
    </ram:AssociatedDocumentLineDocument>
    <ram:SpecifiedTradeProduct>
      <ram:Name>{{ line_text(line) }}</ram:Name>
      {% if session %}
      <ram:Description>{{ session_heading(session) }}</ram:Description>
      {% endif %}
    </ram:SpecifiedTradeProduct>
    <ram:SpecifiedLineTradeAgreement><ram:NetPriceProductTradePrice><ram:ChargeAmount>{{ unit_price }}</ram:ChargeAmount></ram:NetPriceProductTradePrice></ram:SpecifiedLineTradeAgreement>
    <ram:SpecifiedLineTradeDelivery><ram:BilledQuantity unitCode="{{ unit_codes.get(line.unit, "C62") }}">{{ quantity }}</ram:BilledQuantity></ram:SpecifiedLineTradeDelivery>
    <ram:SpecifiedLineTradeSettlement>
      <ram:ApplicableTradeTax>
        <ram:TypeCode>VAT</ram:TypeCode>
        <ram:CategoryCode>{{ category.code }}</ram:CategoryCode>
        {% if category.code != "O" %}
        <ram:RateApplicablePercent>{{ category.percent }}</ram:RateApplicablePercent>
        {% endif %}
      </ram:ApplicableTradeTax>
      <ram:SpecifiedTradeSettlementLineMonetarySummation><ram:LineTotalAmount>{{ net }}</ram:LineTotalAmount></ram:SpecifiedTradeSettlementLineMonetarySummation>
    </ram:SpecifiedLineTradeSettlement>
  </ram:IncludedSupplyChainTradeLineItem>
{% endfor %}
  <ram:ApplicableHeaderTradeAgreement>
    {% if buyer.get("reference") %}
    <ram:BuyerReference>{{ buyer.reference }}</ram:BuyerReference>
    {% endif %}
    <ram:SellerTradeParty>
      {# Without a VAT id, a seller needs another identifier (BR-CO-26). That of its invoice numbers will do. #}
      {% if not prefix(seller.get("vat_id")) %}
      <ram:ID>{{ invoice.number.rpartition("-")[0] or seller.legal_name }}</ram:ID>
      {% endif %}
      <ram:Name>{{ seller.legal_name }}</ram:Name>
      {{ address(seller) }}
      {% if seller.get("vat_id") %}
      {{ registration("VA" if prefix(seller.vat_id) else "FC", seller.vat_id) }}
      {% endif %}
    </ram:SellerTradeParty>
    <ram:BuyerTradeParty>
      <ram:Name>{{ buyer.get("legal_name") or "-" }}</ram:Name>
      {# A VAT id begins with its country (BR-CO-09), and is not given where the seller has none (BR-O-02). #}
      {% set has_vat_id = seller.get("vat_id") and prefix(buyer.get("vat_id")) %}
      {% if buyer.get("vat_id") and not has_vat_id %}
      <ram:SpecifiedLegalOrganization><ram:ID>{{ buyer.vat_id }}</ram:ID></ram:SpecifiedLegalOrganization>
      {% endif %}
      {{ address(buyer) }}
      {% if has_vat_id %}
      {{ registration("VA", buyer.vat_id) }}
      {% endif %}
    </ram:BuyerTradeParty>
  </ram:ApplicableHeaderTradeAgreement>
  <ram:ApplicableHeaderTradeDelivery>
    <ram:ActualDeliverySupplyChainEvent>{{ day("OccurrenceDateTime", invoice.period[1]) }}</ram:ActualDeliverySupplyChainEvent>
  </ram:ApplicableHeaderTradeDelivery>
  <ram:ApplicableHeaderTradeSettlement>
    {% if invoice.payment == "debit" %}
    <ram:CreditorReferenceID>{{ seller.creditor_id }}</ram:CreditorReferenceID>
    {% endif %}
    {% if invoice.payment %}
    <ram:PaymentReference>{{ invoice.payment_reference or invoice.number }}</ram:PaymentReference>
    {% endif %}
    <ram:InvoiceCurrencyCode>{{ invoice.currency }}</ram:InvoiceCurrencyCode>
    {# The codes of UNTDID 4461: SEPA direct debit, SEPA transfer, any transfer, and bank card. #}
    {% if invoice.payment == "debit" %}
    <ram:SpecifiedTradeSettlementPaymentMeans><ram:TypeCode>59</ram:TypeCode></ram:SpecifiedTradeSettlementPaymentMeans>
    {% elif invoice.payment == "transfer" and seller.get("iban") %}
    <ram:SpecifiedTradeSettlementPaymentMeans>
      <ram:TypeCode>{{ 58 if invoice.currency == "EUR" else 30 }}</ram:TypeCode>
      <ram:PayeePartyCreditorFinancialAccount><ram:IBANID>{{ seller.iban }}</ram:IBANID></ram:PayeePartyCreditorFinancialAccount>
    </ram:SpecifiedTradeSettlementPaymentMeans>
    {% elif invoice.paid_by_card %}
    <ram:SpecifiedTradeSettlementPaymentMeans><ram:TypeCode>48</ram:TypeCode></ram:SpecifiedTradeSettlementPaymentMeans>
    {% endif %}
    {% for category, (net, vat) in sums.categories.items() %}
    <ram:ApplicableTradeTax>
      <ram:CalculatedAmount>{{ vat }}</ram:CalculatedAmount>
      <ram:TypeCode>VAT</ram:TypeCode>
      {% if category.code in reasons %}
      <ram:ExemptionReason>{{ reasons[category.code] }}</ram:ExemptionReason>
      {% endif %}
      <ram:BasisAmount>{{ net }}</ram:BasisAmount>
      <ram:CategoryCode>{{ category.code }}</ram:CategoryCode>
      {% if category.code != "O" %}
      <ram:RateApplicablePercent>{{ category.percent }}</ram:RateApplicablePercent>
      {% endif %}
    </ram:ApplicableTradeTax>
    {% endfor %}
    <ram:BillingSpecifiedPeriod>{{ day("StartDateTime", invoice.period[0]) }}{{ day("EndDateTime", invoice.period[1]) }}</ram:BillingSpecifiedPeriod>
    <ram:SpecifiedTradePaymentTerms>
      <ram:Description>{{ terms }}</ram:Description>
      {% if invoice.payment in ("debit", "transfer") and invoice.due_on %}
      {{ day("DueDateDateTime", invoice.due_on) }}
      {% endif %}
      {% if invoice.payment == "debit" %}
      <ram:DirectDebitMandateID>{{ buyer.mandate }}</ram:DirectDebitMandateID>
      {% endif %}
    </ram:SpecifiedTradePaymentTerms>
    <ram:SpecifiedTradeSettlementHeaderMonetarySummation>
      <ram:LineTotalAmount>{{ sums.net }}</ram:LineTotalAmount>
      <ram:TaxBasisTotalAmount>{{ sums.net }}</ram:TaxBasisTotalAmount>
      <ram:TaxTotalAmount currencyID="{{ invoice.currency }}">{{ sums.vat }}</ram:TaxTotalAmount>
      {% if sums.rounding %}
      <ram:RoundingAmount>{{ sums.rounding }}</ram:RoundingAmount>
      {% endif %}
      <ram:GrandTotalAmount>{{ sums.net + sums.vat }}</ram:GrandTotalAmount>
      {% if sums.paid %}
      <ram:TotalPrepaidAmount>{{ sums.paid }}</ram:TotalPrepaidAmount>
      {% endif %}
      <ram:DuePayableAmount>{{ sums.due }}</ram:DuePayableAmount>
    </ram:SpecifiedTradeSettlementHeaderMonetarySummation>
    {% for number in invoice.corrects %}
    <ram:InvoiceReferencedDocument><ram:IssuerAssignedID>{{ number }}</ram:IssuerAssignedID></ram:InvoiceReferencedDocument>
    {% endfor %}
  </ram:ApplicableHeaderTradeSettlement>
</rsm:SupplyChainTradeTransaction>
</rsm:CrossIndustryInvoice>
