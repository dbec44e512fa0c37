/** Debian's i386 packages through the host's apt, with all of apt's state in a private folder. */

import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { InputError } from "../runtime/errors.ts";

export interface AptOptions {
  /** An empty folder for apt's state and the unpacked packages. */
  readonly folder: string;
  /** An apt sources file to use in place of the host's. */
  readonly sources: string | undefined;
  readonly progress: (message: string) => void;
  readonly signal: AbortSignal | undefined;
}

/** Thrown when a host program that apt's work needs is not installed. */
export class MissingToolError extends Error {}

/** The host's hooks would act on the host's own package state. */
const CONFIGURATION = `
#clear APT::Architectures;
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
#clear APT::Install;
#clear APT::Default-Release;
#clear AptCli::Hooks;
#clear DPkg;
APT::Architecture "i386";
APT::Architectures { "i386"; };
APT::Cmd::Pattern-Only "true";
APT::Immediate-Configure "false";
APT::Install-Recommends "false";
APT::Install-Suggests "false";
Acquire::Languages "none";
`;

/** As in `Get:1 URL bookworm/main i386 jq i386 1.6-2.1 [65.5 kB]`. */
const DOWNLOAD_LINE = /^Get:\d+ .* (\S+) (?:i386|all) \d\S* \[(.*)\]$/;

interface Outcome {
  readonly success: boolean;
  readonly output: string;
  /** The line of stderr that best says what went wrong, if any. */
  readonly complaint: string;
}

export class Apt {
  readonly #options: AptOptions;
  #updateComplaint = "";

  private constructor(options: AptOptions) {
    this.#options = options;
  }

  /** Fetches the package lists. No package counts as installed. */
  static async open(options: AptOptions): Promise<Apt> {
    if (options.sources && !existsSync(options.sources)) {
      throw new InputError(`there is no apt sources file ${options.sources}; give the path of one`);
    }
    const apt = new Apt(options);
    for (const folder of ["lists/partial", "archives/partial", "downloads", "unpacked", "empty"]) {
      await Deno.mkdir(apt.#path(folder), { recursive: true });
    }
    await Deno.writeTextFile(apt.#path("status"), "");
    await Deno.writeTextFile(apt.#path("apt.conf"), CONFIGURATION);
    options.progress("fetching the package lists");
    // One broken source need not matter, so this is only reported if a package is missing later.
    apt.#updateComplaint = (await apt.#apt("apt-get", ["update"])).complaint;
    return apt;
  }

  /** The versioned package that a package such as linux-image-686 stands for. */
  async kernelPackage(name: string): Promise<string> {
    const { output } = await this.#apt("apt-cache", ["depends", name]);
    const found = /Depends: (linux-image-\S+)/.exec(output)?.[1];
    if (found) return found;
    throw this.#failure(
      `apt's sources have no ${name} for i386; Debian 12 has it: ` +
        "set RINGSIDE_APT_SOURCES to a sources file that names it",
    );
  }

  /** The packages named, and all that they depend on. */
  async withDependencies(names: readonly string[]): Promise<string[]> {
    const command = ["install", "--simulate", ...names];
    const { success, output, complaint } = await this.#apt("apt-get", command);
    if (success) return Array.from(output.matchAll(/^Inst (\S+)/gm), ([, name]) => name);
    const unknown = /(?:locate package |Package ')([^\s']+)/.exec(complaint)?.[1];
    throw this.#failure(
      unknown
        ? `Debian has no i386 package named ${unknown}; \`apt-cache search WORD\` finds names`
        : `cannot install ${names.join(", ")} together: ${complaint}`,
    );
  }

  /** Downloads and unpacks packages, and returns the folder of each by its name. */
  async unpack(names: readonly string[]): Promise<Map<string, string>> {
    const download = await this.#apt("apt-get", ["download", ...names]);
    if (!download.success) throw this.#failure(`a download failed: ${download.complaint}`);
    const files = (await Array.fromAsync(Deno.readDir(this.#path("downloads"))))
      .map(({ name }) => name).sort();
    const folders = new Map<string, string>();
    this.#options.progress(`unpacking ${files.length} packages`);
    for (const file of files) {
      const [name] = file.split("_");
      const folder = this.#path("unpacked", name);
      const { success, complaint } = await this.#run("dpkg-deb", [
        "--raw-extract",
        this.#path("downloads", file),
        folder,
      ]);
      if (!success) throw new InputError(`cannot unpack ${file}: ${complaint}`);
      folders.set(name, folder);
    }
    return folders;
  }

  #apt(program: string, args: readonly string[]): Promise<Outcome> {
    const { folder, sources } = this.#options;
    const settings = {
      "Dir::State": folder,
      "Dir::State::lists": this.#path("lists"),
      "Dir::State::status": this.#path("status"),
      "Dir::Cache": folder,
      "Dir::Cache::archives": this.#path("archives"),
      "Dir::Cache::pkgcache": "pkgcache.bin",
      "Dir::Log": folder,
      // Run by root, apt would otherwise download as a user who cannot write to the folder.
      "APT::Sandbox::User": "root",
      ...sources &&
        { "Dir::Etc::sourcelist": resolve(sources), "Dir::Etc::sourceparts": this.#path("empty") },
    };
    const flags = Object.entries(settings).flatMap(([name, value]) => ["-o", `${name}=${value}`]);
    return this.#run(program, ["-c", this.#path("apt.conf"), ...flags, ...args]);
  }

  async #run(program: string, args: string[]): Promise<Outcome> {
    const { signal, progress } = this.#options;
    signal?.throwIfAborted();
    let child: Deno.ChildProcess;
    try {
      child = new Deno.Command(program, {
        args,
        signal,
        cwd: this.#path("downloads"),
        env: { LC_ALL: "C" },
        stdin: "null",
        stdout: "piped",
        stderr: "piped",
      }).spawn();
    } catch (error) {
      throw error instanceof Deno.errors.NotFound ? new MissingToolError(program) : error;
    }
    const [output, errors, { success }] = await Promise.all([
      readLines(child.stdout, (line) => {
        const [, name, size] = DOWNLOAD_LINE.exec(line) ?? [];
        if (name) progress(`fetching ${name} (${size})`);
      }),
      new Response(child.stderr).text(),
      child.status,
    ]);
    signal?.throwIfAborted();
    const complaint = /^E: (.*)/m.exec(errors)?.[1] ?? errors.trim().split("\n")[0];
    return { success, output, complaint };
  }

  #failure(message: string): InputError {
    const cause = this.#updateComplaint && ` (apt-get update said: ${this.#updateComplaint})`;
    return new InputError(message + cause);
  }

  #path(...parts: string[]): string {
    return join(this.#options.folder, ...parts);
  }
}

/** Reads a stream to its end, and tells of each line as it comes. */
async function readLines(
  stream: ReadableStream<BufferSource>,
  onLine: (line: string) => void,
): Promise<string> {
  let text = "";
  for await (const chunk of stream.pipeThrough(new TextDecoderStream())) {
    const unfinishedLine = text.slice(text.lastIndexOf("\n") + 1);
    (unfinishedLine + chunk).split("\n").slice(0, -1).forEach(onLine);
    text += chunk;
  }
  return text;
}
