"""The commands by task, each with an example, as `--help` shows them."""

GROUPS = {
    "Start": {
        "demo": "demo",
        "init": "init s3://photos",
        "adopt": "adopt s3://photos --follow",
        "help": "help audit",
    },
    "Check": {
        "audit": "audit s3://photos",
        "status": "status s3://photos",
        "watch": "watch s3://photos --every 6h --cover 30d",
        "report": "report s3://photos --out report.html",
        "log": "log s3://photos --since 7d",
        "manifest": "manifest s3://photos --out SHA256SUMS",
    },
    "Work with objects": {
        "cp": "cp -r ./2026 s3://photos/2026",
        "mv": "mv -r s3://photos/2026 s3://photos/trip",
        "ls": "ls s3://photos --untracked",
        "rm": "rm -r s3://photos/drafts --dry-run",
        "untrack": "untrack s3://photos/cache.db",
        "edit": "edit s3://photos/notes.txt --append more.txt",
    },
    "Recover and maintain": {
        "repair": "repair s3://photos --from ./backup",
        "accept": "accept s3://photos/lost.raw",
        "sync": "sync s3://photos",
        "gc": "gc s3://photos",
        "site": "site add s3://photos s3://photos-mirror",
        "relocate": "relocate /mnt/old /mnt/new",
        "forget": "forget s3://test-bucket",
    },
    "Let others audit": {
        "identity": "identity",
        "grant": "grant s3://photos auditor.id --expires 90d --out photos.grant",
        "serve": "serve s3://photos",
        "lambda-bundle": "lambda-bundle s3://photos --out ./function",
        "prover": "prover s3://photos https://prover.example.com",
        "heartbeat": "heartbeat s3://photos",
        "receipt": "receipt verify audit.receipt",
    },
    "Keys, teams and set-up": {
        "key": "key export s3://photos --out photos.key",
        "member": "member key s3://photos --name web --out web.key",
        "trace": "trace s3://photos/notes.txt",
        "node": "node s3://photos --port 8418",
        "settings": "settings s3://photos --sse aws:kms",
        "setup-aws-cli": "setup-aws-cli",
    },
}
EXAMPLES = {name: f"pdpstore {example}" for group in GROUPS.values() for name, example in group.items()}
_SUBCOMMANDS = {
    "key export": "key export s3://photos --out photos.key",
    "key import": "key import photos.key",
    "key protect": "key protect s3://photos",
    "key unprotect": "key unprotect s3://photos",
    "key rotate": "key rotate s3://photos",
    "site add": "site add s3://photos s3://photos-mirror",
    "site list": "site list s3://photos",
    "site remove": "site remove s3://photos s3://photos-mirror",
    "site lead": "site lead s3://photos s3://photos-mirror",
    "member add": "member add s3://photos bob.id --name bob --out bob.invitation",
    "member key": "member key s3://photos --name web --out web.key",
    "member invite": "member invite s3://photos bob --out bob.invitation",
    "member join": "member join bob.invitation",
    "member revoke": "member revoke s3://photos bob",
    "member resume": "member resume s3://photos",
    "member trace": "member trace s3://photos/notes.txt",
    "member list": "member list s3://photos",
    "receipt verify": "receipt verify audit.receipt --auditor auditor.id",
}
ALL_EXAMPLES = EXAMPLES | {name: f"pdpstore {example}" for name, example in _SUBCOMMANDS.items()}
