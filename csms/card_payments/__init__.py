"""Paying by card on a payment provider's own page: visitors' charging, and prepaid drivers' top-ups.

1. `visits.offers` or `top_ups` says what is to be paid. `payments` stores it, and gets the address of the page.
2. `reconciler` takes each payment forward from what is stored and what the provider says. Nothing else moves money.
   A webhook, a button or a new bill only makes it look sooner.
3. `visits.charging` starts and stops a visitor's charger, and says what the visitor owes.
4. `moves` decides what to take, release or refund. `booking` enters what the provider has done in the accounts,
   and `visits.documents` issues the receipts.
5. `recovery` finds the payments that a restored database has forgotten, and the news of lost webhooks.

`providers` has the seam, and `accounts` each owner's keys.
"""
