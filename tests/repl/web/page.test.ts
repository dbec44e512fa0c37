import assert from "node:assert/strict";
import { demoGuest, virtioDevice, virtioDriver, Vm } from "../../../mod.ts";
import { serveWeb } from "../../../repl/web/server.ts";
import { testWith } from "../../support/tools.ts";
import { openBrowser } from "./browser.ts";

const MARKUP = `</summary><img src=x onerror="alert(1)"><b id=intruder>`;

testWith(["chromium"], "the live picture, in a browser", async (t) => {
  await using browser = await openBrowser();
  const { page, see, type } = browser;
  await using vm = await Vm.create(demoGuest());
  await using server = await serveWeb(vm);
  const disk = page.locator("figure", { hasText: "blk0 0" });
  vm.resume();
  await vm.console.expect("guest# ");
  await page.goto(server.url);

  await t.step("the console shows what came before, and takes keys", async () => {
    await see("#console", "guest#");
    await type("write 5 hello");
    await see("#console", "written");
  });

  await t.step("a ring's pointers move, and a chain opens on a click", async () => {
    await type("read 5");
    await disk.getByText("used 2", { exact: true }).waitFor();
    const { size } = vm.device("blk0").queue(0).inspect();
    for (const pointer of [".avail", ".used"]) {
      assert.equal(await disk.locator(pointer).getAttribute("transform"), `rotate(${720 / size})`);
    }
    const buffer = disk.locator("details", { hasText: "read 1 sector at 5" }).getByText(
      "write 512",
    );
    assert.equal(await buffer.isVisible(), false);
    await disk.getByText("read 1 sector at 5").click();
    await buffer.waitFor();
    await type("read 6");
    await disk.getByText("read 1 sector at 6").waitFor();
    assert.deepEqual(
      (await disk.locator("[open] summary").allTextContents()).map((text) => text.at(-1)),
      ["5"],
    );
    // The first slot lies just right of the top, and holds the write.
    const { width } = await disk.locator("svg").boundingBox();
    await disk.locator("svg").click({ position: { x: 0.55 * width, y: 0.15 * width } });
    await see("[open] summary", "write 1 sector at 5");

    for (let index = 4; index <= size + 1; index++) {
      await type("read 0");
      await disk.getByText(`used ${index}`, { exact: true }).waitFor();
    }
    const pastTheTop = `rotate(${360 + 360 / size})`;
    assert.equal(await disk.locator(".used").getAttribute("transform"), pastTheTop);
  });

  await t.step("the timeline has traps, hypercalls and interrupts", async () => {
    await type("run peek");
    await see("#moments .trap", "exception 14");
    await see("#moments .hypercall", "HALT");
    await see("#moments .interrupt", "irq 0");
    await type("read 1");
    await see("#moments .interrupt", "blk0 queue 0 interrupts");
  });

  await t.step("pause, step, inject and continue act on the machine", async () => {
    await page.click("#pause");
    await see("#status", "paused");
    const before = vm.instructions;
    await page.fill("#step input", "7");
    await page.click("#step button");
    await see("#status", `after ${before + 7} instructions`);
    const eip = vm.regs.eip.toString(16);
    await see("#registers", `eip ${eip}`);
    await see("#code tr:first-child", (await vm.disassemble())[0].text);

    await page.fill("#irq input", "9999");
    await page.click("#irq button");
    await see("#problem", "there is no IRQ 9999");
    const raised = new Promise((resolve) => vm.on("irq", ({ line }) => line === 2 && resolve()));
    await page.fill("#irq input", "2");
    await page.click("#irq button");
    await page.click("#continue");
    await raised;
    await see("#status", "running");
  });

  await t.step("a finding appears", async () => {
    await type("bug loop");
    await see("#findings .error", "descriptor-loop");
  });

  await t.step("a serial console has the 80 columns and 24 rows that programs assume", async () => {
    await using bare = await Vm.create();
    await using other = await serveWeb(bare);
    await page.goto(other.url);
    await page.locator(".xterm-rows > div").nth(23).waitFor({ state: "attached" });
    const line = `${"x".repeat(79)}y`;
    bare.console.connect().output(new TextEncoder().encode(line));
    await see(".xterm-rows > div", line);
    assert.equal(browser.requests.pop(), other.url);
  });

  await t.step("the guest's text stays text", async () => {
    const quoter = virtioDevice({
      name: "quoter",
      id: 4,
      queues: ["requests"],
      request() {},
      summarize: (chain) => new TextDecoder().decode(chain.read()),
    });
    await using bare = await Vm.create({ modules: [quoter] });
    await using other = await serveWeb(bare);
    await page.goto(other.url);
    await virtioDriver(bare, "quoter").queue(0).request(MARKUP);
    bare.console.connect().output(new TextEncoder().encode(`\x1b]0;title\x07${MARKUP}`));
    const place = { device: "quoter", queue: 0, eip: 0 };
    bare.report({ severity: "error", rule: "quote", message: MARKUP, ...place });
    bare.emit("hypercall", { number: 1, name: MARKUP, args: [] });
    bare.stop("crash", MARKUP);
    for (const panel of ["#console", "#rings", "#findings", "#moments", "#status"]) {
      await see(panel, MARKUP);
    }
    assert.equal(await page.locator("img, #intruder").count(), 0);
    assert.equal(await page.title(), "Ringside");
    await other[Symbol.asyncDispose]();
    await see("#problem", "disconnected");
    assert.deepEqual(browser.requests, [server.url, other.url]);
    assert.deepEqual(browser.errors, []);
  });
});
