"""What a charger reports and answers, as plain sentences in place of the protocol's words."""

from collections.abc import Mapping
from typing import Any

from csms.common.messages import Message
from csms.languages.language import translatable
from csms.web.pages.framework import wording
from csms.web.pages.framework.request import PageRequest

_FAULTS = {
    "ConnectorLockFailure": translatable("The cable lock has failed. Push the plug in firmly, or unlock the cable."),
    "EVCommunicationError": translatable("It cannot talk to the car. Plug in again, or try another cable."),
    "GroundFailure": translatable("Current is leaking to earth. Unplug the car, and call an electrician."),
    "HighTemperature": translatable("It is too hot. Let it cool down. If it happens again, call an electrician."),
    "InternalError": translatable("It has an internal fault. Restart it. If that does not help, ask its maker."),
    "LocalListConflict": translatable("Its list of cards is out of date. Send it the list again."),
    "OverCurrentFailure": translatable("The car drew too much current. Unplug the car, and try again."),
    "OverVoltage": translatable("The voltage is too high. Call an electrician."),
    "PowerMeterFailure": translatable("Its meter has failed, so energy may be counted wrongly. Ask its maker."),
    "PowerSwitchFailure": translatable(
        "Its power switch has failed. Turn it off at the fuse, and call an electrician."
    ),
    "ReaderFailure": translatable("Its card reader has failed. Restart it. Drivers can start from their phones."),
    "ResetFailure": translatable("It cannot restart by itself. Switch its power off and on."),
    "UnderVoltage": translatable("The voltage is too low. A fuse may have blown on one phase."),
    "WeakSignal": translatable("Its network signal is weak, so it may go offline."),
}
_OTHER_FAULT = translatable("It reports a fault. Unplug the car and restart it. If that does not help, ask its maker.")

_UNSUPPORTED = translatable("It refused; it does not support this.")
_UNANSWERED = translatable("It did not answer. Look whether it has done it anyway, before you try again.")
_UNREADABLE = translatable("Its answer made no sense. Look whether it has done it anyway, before you try again.")
_REFUSALS_BY_STATUS = {
    ("NotSupported", "NotImplemented"): _UNSUPPORTED,
    ("UnknownComponent", "UnknownVariable"): translatable("It refused; it has no such setting."),
    ("UnknownVendorId", "UnknownMessageId"): translatable("It refused; it does not know this vendor or message."),
    ("UnknownConnector",): translatable("It refused; it has no such connector."),
    ("UnlockFailed",): translatable("It could not unlock the cable. Push the plug in firmly, and try again."),
    ("OngoingAuthorizedTransaction",): translatable("It refused; stop the charging first."),
    ("Occupied",): translatable("It refused; the connector is in use."),
    ("Faulted",): translatable("It refused; the connector has a fault."),
    ("Unavailable",): translatable("It refused; the connector is out of service."),
    ("InvalidCertificate", "RevokedCertificate"): translatable("It refused; it does not trust the certificate."),
}
_REFUSALS_BY_COMMAND = {
    "session start": translatable("It refused; check that the connector is free and that a car is plugged in."),
    "session stop": translatable("It refused; the charging may have ended already."),
    "charger set-config": translatable("It refused; the setting may be read-only, or the value may not be allowed."),
}
_FAILURES = {
    "charger-answered-error": translatable("It answered with an error. Its service page has its latest messages."),
    "charger-call-displaced": _UNANSWERED,
    "charger-call-timed-out": _UNANSWERED,
    "charger-connection-lost": _UNANSWERED,
    "charger-gave-no-result": _UNREADABLE,
    "charger-invalid-reply": _UNREADABLE,
    "charger-is-offline": translatable("It is offline, so nothing was sent. Try again when it has connected."),
    "charger-lacks-command": _UNSUPPORTED,
    "charger-lacks-display": _UNSUPPORTED,
    "charger-lacks-profile-list": _UNSUPPORTED,
    "charger-report-unfinished": _UNANSWERED,
}

_DONE = {
    "charger certify": translatable("It has a new certificate."),
    "charger clear-cache": translatable("It has forgotten the cards that it had seen."),
    "charger disable": translatable("It is now out of service."),
    "charger display": translatable("It has changed its display."),
    "charger enable": translatable("It is back in service."),
    "charger get-log": translatable("It is sending its log. You can download that from its page in a moment."),
    "charger install-root": translatable("It has installed the certificate."),
    "charger remove-root": translatable("It has removed the certificate."),
    "charger reset": translatable("It is restarting. It should be back in a few minutes."),
    "charger rotate-password": translatable("It has a new password."),
    "charger set-config": translatable("It has changed the setting."),
    "charger sync-list": translatable("It has the list of cards."),
    "charger trigger": translatable("It is sending the message."),
    "charger unlock": translatable("It has unlocked the cable."),
    "charger update-firmware": translatable("It has begun to update its firmware."),
    "reservation add": translatable("It has reserved the connector."),
    "reservation cancel": translatable("It has cancelled the reservation."),
    "session start": translatable("It is starting. The car must be plugged in within 5 minutes."),
    "session stop": translatable("It is stopping the charging."),
}
_DONE_LATER = {
    "charger disable": translatable("It will be out of service when the charging has ended."),
    "charger reset": translatable("It will restart when the charging has ended."),
}
_PROGRESS = {
    "job-asked": translatable("Waiting for the charger to begin."),
    "job-replaced": translatable("A newer one took its place."),
    "job-reset-done": translatable("It was restarted."),
    "job-went-silent": translatable("The charger stopped reporting, so the result is not known."),
}


class ChargerWords:
    """Words things in the language of one page. Templates have it as `say`."""

    def __init__(self, ctx: PageRequest) -> None:
        self._ctx, self._language = ctx, ctx.language

    def fault(self, error: str) -> str:
        """Say what a fault means. An error is a code, and then perhaps the maker's own code and text."""
        code, _, detail = error.partition(" ")
        meaning = self._language.gettext(_FAULTS.get(code, _OTHER_FAULT))
        return f"{meaning} {self._language.gettext('Its own words: “{text}”', text=detail)}" if detail else meaning

    def refusal(self, reason: Message, command: str = "") -> str:
        """Say why a command was not carried out."""
        gettext, status = self._language.gettext, str(reason.values.get("status") or reason.values.get("error"))
        if reason.code == "token-refused":
            return gettext("The card is refused: {reason}.", reason=wording.value(self._language, "status", status))
        for statuses, text in _REFUSALS_BY_STATUS.items():
            if status.startswith(statuses):
                return gettext(text)
        if reason.code in _FAILURES:
            return gettext(_FAILURES[reason.code])
        if reason.code != "charger-answered-status":
            return wording.sentence(self._language, Message("job-command-failed", reason=reason))
        if command in _REFUSALS_BY_COMMAND:
            return gettext(_REFUSALS_BY_COMMAND[command])
        return gettext("It refused; it gave no reason.")

    def acceptance(self, command: str, reply: Mapping[str, Any]) -> str:
        """Say what a charger does, now that it has accepted a command."""
        gettext = self._language.gettext
        if "due_at" in reply:
            time = self._language.when(reply["due_at"], self._ctx.zone, self._ctx.now)
            return gettext("The restart is planned for {time}. It waits until no car is plugged in.", time=time)
        if reply.get("status") == "RebootRequired":
            return gettext("It has taken the change, which counts after its next restart.")
        texts = _DONE | _DONE_LATER if reply.get("status") == "Scheduled" else _DONE
        return gettext(texts[command]) if command in texts else gettext("It has answered.")

    def progress(self, progress: Message) -> str:
        """Say how far a job has come."""
        if progress.code == "job-command-failed":
            return self.refusal(progress.values["reason"])
        if progress.code in _PROGRESS:
            return self._language.gettext(_PROGRESS[progress.code])
        reported = wording.value(self._language, "progress", self._language.message(progress))
        return wording.sentence(self._language, reported)
