// Pause, resume, archive and top up, through the admin API.

import { act } from "./api.js";
import { address, el, fill } from "./dom.js";
import { exactMoney } from "./format.js";

// crypto.randomUUID exists only under HTTPS and on localhost.
const randomKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

function topUpDialog(id, done) {
  let status, key;
  let isBusy = false;
  const amount = el("input", {
    id: "amount",
    type: "number",
    step: "any",
    min: "0.000000001",
    required: true,
  });
  const [label, preview] = [el("label", { for: "amount" }), el("p.muted")];
  const problem = el("p.problem", { role: "alert" });

  function drawPreview() {
    const { budget, currency, state } = status;
    const after =
      amount.valueAsNumber > 0 && ` It becomes ${exactMoney(budget + amount.valueAsNumber, currency)}.`;
    const ended =
      state === "ended" && " The flight has ended, so it also needs a later end before it bids again.";
    fill(preview, `The budget is ${exactMoney(budget, currency)}.`, after, ended);
  }

  async function submit(event) {
    event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    const added = amount.valueAsNumber;
    try {
      await act(id, "top-up", { amount: added }, { "idempotency-key": `${key}:${added}` });
      node.close();
      done(`Added ${exactMoney(added, status.currency)} to the budget.`);
    } catch (error) {
      const isUnsure = error.status === 0 || error.status === 503;
      const retry = "Send the same amount again from this box: it is added only once.";
      fill(problem, isUnsure ? `Not confirmed: ${error.message}. ${retry}` : `Refused: ${error.message}.`);
    }
    isBusy = false;
  }

  const cancel = el("button", { type: "button", onclick: () => node.close() }, "Cancel");
  const form = el(
    "form",
    { onsubmit: submit, oninput: drawPreview },
    el("h2", { id: "top-up" }, "Top up ", el("bdi", id)),
    [label, amount, preview, problem, el("div.buttons", cancel, el("button.primary", "Add to the budget"))],
  );
  const node = el("dialog", { "aria-labelledby": "top-up" }, form);

  function open(latest) {
    [status, key] = [latest, randomKey()];
    form.reset();
    fill(label, `Amount to add, in ${status.currency}`);
    fill(problem);
    drawPreview();
    node.showModal();
  }
  return { node, open };
}

export function actionBar(id, news, refresh) {
  let status;
  let isBusy = false;
  const message = el("p.outcome", { role: "status" }, news);
  const isStopped = () => status.state === "paused" || status.state === "archived";

  function done(text) {
    fill(message, text);
    return refresh();
  }

  const attempt = (what, work) => async () => {
    if (isBusy) return;
    isBusy = true;
    try {
      await work();
    } catch (error) {
      fill(message, el("span.problem", `${what} was not confirmed: ${error.message}.`));
    }
    isBusy = false;
  };

  const toggle = attempt("The change", async () => {
    const resumes = isStopped();
    await act(id, resumes ? "resume" : "pause");
    await done(resumes ? "Resumed." : "Paused. Bids already made may still win.");
  });
  const archive = attempt("The change", async () => {
    await act(id, "archive");
    await done("Archived. Its books and reports are kept, and Resume brings it back.");
    pause.focus();
  });

  const dialog = topUpDialog(id, done);
  const pause = el("button", { type: "button", onclick: toggle });
  const shelve = el("button", { type: "button", onclick: archive }, "Archive");
  const buttons = el(
    "div.buttons.admin-only",
    [pause, shelve, el("button", { type: "button", onclick: () => dialog.open(status) }, "Top up")],
    el("a.button", { href: address({ view: "copy", campaign: id }) }, "Copy"),
    el("a.button.primary", { href: address({ view: "edit", campaign: id }) }, "Edit"),
    dialog.node,
  );

  function draw(latest) {
    status = latest;
    fill(pause, isStopped() ? "Resume" : "Pause");
    pause.hidden = status.state === "ended";
    shelve.hidden = !["paused", "ended", "budget_spent"].includes(status.state);
  }
  return { buttons, message, draw };
}
