global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

# One job for each ledger, and one target for each service. Scrape services, not their load balancer.
scrape_configs:
  - job_name: evenbid
    static_configs:
      - targets: ["bidder-1:8000", "bidder-2:8000"]
