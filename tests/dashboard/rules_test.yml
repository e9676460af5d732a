# For `promtool test rules`. Each case lists every alert that is firing, so it shows what is not.
rule_files: [../../deploy/prometheus/rules.yml]
evaluation_interval: 1m

tests:
  - name: off pace, and not closing the gap
    interval: 1m
    input_series:
      - series: 'evenbid_campaign_active{job="evenbid", instance="a", campaign="slow"}'
        values: 1x120
      - series: 'evenbid_campaign_budget{job="evenbid", instance="a", campaign="slow"}'
        values: 1000x120
      - series: 'evenbid_campaign_target_spent{job="evenbid", instance="a", campaign="slow"}'
        values: 500+1x120
      - series: 'evenbid_campaign_spent{job="evenbid", instance="a", campaign="slow"}'
        values: 400+0.5x120
      - series: 'evenbid_campaign_active{job="evenbid", instance="a", campaign="fast"}'
        values: 1x120
      - series: 'evenbid_campaign_budget{job="evenbid", instance="a", campaign="fast"}'
        values: 1000x120
      - series: 'evenbid_campaign_target_spent{job="evenbid", instance="a", campaign="fast"}'
        values: 500+1x120
      - series: 'evenbid_campaign_spent{job="evenbid", instance="a", campaign="fast"}'
        values: 600+2x120
      - series: 'evenbid_campaign_active{job="evenbid", instance="a", campaign="catching-up"}'
        values: 1x120
      - series: 'evenbid_campaign_budget{job="evenbid", instance="a", campaign="catching-up"}'
        values: 1000x120
      - series: 'evenbid_campaign_target_spent{job="evenbid", instance="a", campaign="catching-up"}'
        values: 500+1x120
      - series: 'evenbid_campaign_spent{job="evenbid", instance="a", campaign="catching-up"}'
        values: 400+1.2x120
      - series: 'evenbid_campaign_active{job="evenbid", instance="a", campaign="paused"}'
        values: 0x120
      - series: 'evenbid_campaign_budget{job="evenbid", instance="a", campaign="paused"}'
        values: 1000x120
      - series: 'evenbid_campaign_target_spent{job="evenbid", instance="a", campaign="paused"}'
        values: 500+1x120
      - series: 'evenbid_campaign_spent{job="evenbid", instance="a", campaign="paused"}'
        values: 400x120
      - series: 'evenbid_campaign_active{job="evenbid", instance="a", campaign="has-its-goal"}'
        values: 1x120
      - series: 'evenbid_campaign_budget{job="evenbid", instance="a", campaign="has-its-goal"}'
        values: 1000x120
      - series: 'evenbid_campaign_target_spent{job="evenbid", instance="a", campaign="has-its-goal"}'
        values: 500+1x120
      - series: 'evenbid_campaign_spent{job="evenbid", instance="a", campaign="has-its-goal"}'
        values: 400x120
      - series: 'evenbid_campaign_no_bids_total{job="evenbid", instance="a", campaign="has-its-goal", reason="goal_reached"}'
        values: 0+9x120
    promql_expr_test:
      - eval_time: 25m
        expr: &firing max by (alertname, campaign, instance) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 100m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="EvenbidOffPace", campaign="slow"}', value: 1}
          - {labels: '{alertname="EvenbidOffPace", campaign="fast"}', value: 1}

  - name: two services report one campaign's books, and a top-up is made up for
    interval: 1m
    input_series:
      - series: 'evenbid_campaign_active{job="evenbid", instance="a", campaign="even"}'
        values: 1x120
      - series: 'evenbid_campaign_budget{job="evenbid", instance="a", campaign="even"}'
        values: 1000x120
      - series: 'evenbid_campaign_target_spent{job="evenbid", instance="a", campaign="even"}'
        values: 500+1x120
      - series: 'evenbid_campaign_spent{job="evenbid", instance="a", campaign="even"}'
        values: 500+1x120
      - series: 'evenbid_campaign_active{job="evenbid", instance="b", campaign="even"}'
        values: 1x120
      - series: 'evenbid_campaign_budget{job="evenbid", instance="b", campaign="even"}'
        values: 1000x120
      - series: 'evenbid_campaign_target_spent{job="evenbid", instance="b", campaign="even"}'
        values: 500+1x120
      - series: 'evenbid_campaign_spent{job="evenbid", instance="b", campaign="even"}'
        values: 500+1x120
      - series: 'evenbid_campaign_active{job="evenbid", instance="a", campaign="topped-up"}'
        values: 1x120
      - series: 'evenbid_campaign_budget{job="evenbid", instance="a", campaign="topped-up"}'
        values: 1000x59 2000x60
      - series: 'evenbid_campaign_target_spent{job="evenbid", instance="a", campaign="topped-up"}'
        values: 500+1x59 1120+2x60
      - series: 'evenbid_campaign_spent{job="evenbid", instance="a", campaign="topped-up"}'
        values: 500+1x59 560+3.27x60
    promql_expr_test:
      - eval_time: 100m
        expr: *firing
        exp_samples: []
      - eval_time: 120m
        expr: *firing
        exp_samples: []

  - name: no bids
    interval: 1m
    input_series:
      - series: 'evenbid_campaign_active{job="evenbid", instance="a", campaign="stalled"}'
        values: 1x60
      - series: 'evenbid_bids_total{job="evenbid", instance="a", campaign="stalled", policy="table"}'
        values: 0+1x20 20x40
      - series: 'evenbid_campaign_active{job="evenbid", instance="a", campaign="one-service-idle"}'
        values: 1x60
      - series: 'evenbid_bids_total{job="evenbid", instance="a", campaign="one-service-idle", policy="table"}'
        values: 0x60
      - series: 'evenbid_bids_total{job="evenbid", instance="b", campaign="one-service-idle", policy="table"}'
        values: 0+1x60
      - series: 'evenbid_campaign_active{job="evenbid", instance="a", campaign="just-opened"}'
        values: 0x35 1x25
      - series: 'evenbid_bids_total{job="evenbid", instance="a", campaign="just-opened", policy="table"}'
        values: 0x60
      - series: 'evenbid_campaign_active{job="evenbid", instance="a", campaign="capped"}'
        values: 1x60
      - series: 'evenbid_bids_total{job="evenbid", instance="a", campaign="capped", policy="table"}'
        values: 0x60
      - series: 'evenbid_campaign_no_bids_total{job="evenbid", instance="a", campaign="capped", reason="daily_cap"}'
        values: 0+9x60
    promql_expr_test:
      - eval_time: 30m
        expr: *firing
        exp_samples: []
      - eval_time: 45m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="EvenbidNoBids", campaign="stalled"}', value: 1}

  - name: bids with no notices, across a restart
    interval: 1m
    input_series:
      - series: 'evenbid_bids_total{job="evenbid", instance="a", campaign="unheard", policy="table"}'
        values: 0+50x30 0+50x30
      - series: 'evenbid_campaign_wins_total{job="evenbid", instance="a", campaign="unheard"}'
        values: 0+5x10 50x50
      - series: 'evenbid_bids_total{job="evenbid", instance="a", campaign="thin", policy="table"}'
        values: 0+1x60
      - series: 'evenbid_campaign_wins_total{job="evenbid", instance="a", campaign="thin"}'
        values: 0x60
    promql_expr_test:
      - eval_time: 35m
        expr: *firing
        exp_samples: []
      - eval_time: 50m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="EvenbidBidsWithoutNotices", campaign="unheard"}', value: 1}

  - name: late wins
    interval: 1m
    input_series:
      - series: 'evenbid_campaign_wins_total{job="evenbid", instance="a", campaign="late"}'
        values: 0+100x30
      - series: 'evenbid_campaign_late_wins_total{job="evenbid", instance="a", campaign="late"}'
        values: 0x10 0+10x20
      - series: 'evenbid_campaign_wins_total{job="evenbid", instance="a", campaign="rarely-late"}'
        values: 0+1000x30
      - series: 'evenbid_campaign_late_wins_total{job="evenbid", instance="a", campaign="rarely-late"}'
        values: 0+1x30
    promql_expr_test:
      - eval_time: 10m
        expr: *firing
        exp_samples: []
      - eval_time: 25m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="EvenbidLateWins", campaign="late"}', value: 1}

  - name: refused notices, though anyone can send a forged one
    interval: 1m
    input_series:
      - series: 'evenbid_notices_total{job="evenbid", instance="a", kind="win", outcome="forged"}'
        values: 0+9x30
      - series: 'evenbid_notices_total{job="evenbid", instance="a", kind="win", outcome="bad_price"}'
        values: 0x10 1x20
    promql_expr_test:
      - eval_time: 10m
        expr: *firing
        exp_samples: []
      - eval_time: 12m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="EvenbidNoticesRefused"}', value: 1}
      - eval_time: 30m
        expr: *firing
        exp_samples: []

  - name: the store or a service is down for more than a moment
    interval: 1m
    input_series:
      - series: 'evenbid_ledger_up{job="evenbid", instance="a"}'
        values: 1 0 1 1 0 0 0 1
      - series: 'up{job="evenbid", instance="b"}'
        values: 1 0 1 1 0 0 0 1
    promql_expr_test:
      - eval_time: 1m
        expr: *firing
        exp_samples: []
      - eval_time: 6m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="EvenbidStoreDown", instance="a"}', value: 1}
          - {labels: '{alertname="EvenbidServiceDown", instance="b"}', value: 1}
      - eval_time: 7m
        expr: *firing
        exp_samples: []

  - name: the event log is not written
    interval: 1m
    input_series:
      - series: 'evenbid_event_log_overdue_seconds{job="evenbid", instance="a"}'
        values: 0+60x12
    promql_expr_test:
      - eval_time: 10m
        expr: *firing
        exp_samples: []
      - eval_time: 12m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="EvenbidEventLogStopped", instance="a"}', value: 1}

  - name: long fluid fallback
    interval: 1m
    input_series:
      - series: 'evenbid_campaign_table_missing{job="evenbid", instance="a", campaign="no-table"}'
        values: 1x30
      - series: 'evenbid_campaign_active{job="evenbid", instance="a", campaign="no-table"}'
        values: 1x30
      - series: 'evenbid_campaign_table_missing{job="evenbid", instance="a", campaign="solving"}'
        values: 1x8 0 1x21
      - series: 'evenbid_campaign_active{job="evenbid", instance="a", campaign="solving"}'
        values: 1x30
      - series: 'evenbid_campaign_table_missing{job="evenbid", instance="a", campaign="ended"}'
        values: 1x30
      - series: 'evenbid_campaign_active{job="evenbid", instance="a", campaign="ended"}'
        values: 0x30
    promql_expr_test:
      - eval_time: 10m
        expr: *firing
        exp_samples: []
      - eval_time: 20m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="EvenbidLongFluidFallback", instance="a", campaign="no-table"}', value: 1}
