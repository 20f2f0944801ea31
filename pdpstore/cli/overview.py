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
        "node": "node --help",
        "settings": "settings s3://photos --sse aws:kms",
        "setup-aws-cli": "setup-aws-cli",
    },
}
EXAMPLES = {name: f"pdpstore {example}" for group in GROUPS.values() for name, example in group.items()}
