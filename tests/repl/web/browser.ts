/** The system's Chromium, kept off the network. */

import { chromium } from "playwright-core";
import { runTool } from "../../support/tools.ts";

export async function openBrowser(viewport = { width: 1280, height: 720 }) {
  const path = await runTool("sh", ["-c", "command -v chromium"]);
  const browser = await chromium.launch({
    executablePath: new TextDecoder().decode(path).trim(),
    // Chromium refuses to sandbox itself as root.
    chromiumSandbox: Deno.uid() !== 0,
    args: [
      "--disable-background-networking",
      "--disable-component-update",
      "--disable-gpu",
      "--disable-quic",
      "--disable-sync",
      "--no-proxy-server",
      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ],
  });
  const page = await browser.newPage({ viewport });
  page.setDefaultTimeout(60_000);
  const errors = [];
  const requests = [];
  page.on("pageerror", (error) => errors.push(error.message));
  page.on("console", (message) => message.type() === "error" && errors.push(message.text()));
  page.on("request", (request) => requests.push(request.url()));
  return {
    page,
    errors,
    requests,
    see: (selector, hasText) => page.locator(selector, { hasText }).first().waitFor(),
    async type(line) {
      await page.click("#console");
      await page.keyboard.insertText(line);
      await page.keyboard.press("Enter");
    },
    [Symbol.asyncDispose]: () => browser.close(),
  };
}
