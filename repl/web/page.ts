/** The page, with all that it needs inside it. Text imports go wherever the code is installed. */

import fit from "@xterm/addon-fit/lib/addon-fit.js" with { type: "text" };
import xtermStyle from "@xterm/xterm/css/xterm.css" with { type: "text" };
import xterm from "@xterm/xterm/lib/xterm.js" with { type: "text" };
import body from "./client/body.html" with { type: "text" };
import script from "./client/page.js" with { type: "text" };
import style from "./client/page.css" with { type: "text" };

/** It holds nothing of the guest's: that comes over the WebSocket to `host`. */
export function page(host: string): Response {
  const nonce = crypto.randomUUID();
  const policy = [
    "default-src 'none'",
    `script-src 'nonce-${nonce}'`,
    // xterm.js makes style sheets of its own.
    "style-src 'unsafe-inline'",
    "img-src data:",
    `connect-src ws://${host}`,
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
  ];
  const html = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<title>Ringside</title>
<link rel="icon" href="data:,">
<style>${xtermStyle}${style}</style>
${body}
<script nonce="${nonce}">${xterm}</script>
<script nonce="${nonce}">${fit}</script>
<script nonce="${nonce}" type="module">${script}</script>
</html>`;
  return new Response(html, {
    headers: {
      "content-type": "text/html; charset=utf-8",
      "content-security-policy": policy.join("; "),
      "cache-control": "no-store",
      "referrer-policy": "no-referrer",
      "x-content-type-options": "nosniff",
    },
  });
}
